import { LargeJson, type Json } from '#engines/values/json.js';

/** A batch of more statements keeps them as they came, and reads them again for each pass. */
export const MAX_KEPT_STATEMENTS = 10_000;

/** What an array and a LongList have in common. */
export interface List<T> extends Iterable<T> {
  readonly length: number;
  map<U>(convert: (item: T) => U): List<U>;
}

/** The items of a large array, made anew from its source each time that they are read. */
export class LongList<T> extends LargeJson implements List<T> {
  constructor(
    private readonly source: LargeJson,
    private readonly convert: (item: Json) => T,
  ) {
    super(true);
    this.length = source.length;
  }

  map<U>(convert: (item: T) => U): LongList<U> {
    return new LongList(this.source, (item) => convert(this.convert(item)));
  }

  *windows(): Generator<[string, Json][]> {
    for (const window of this.source.windows())
      yield window.map(([key, item]) => [key, this.convert(item) as Json]);
  }

  *[Symbol.iterator](): Generator<T, void> {
    for (const window of this.source.windows()) for (const [, item] of window) yield this.convert(item);
  }
}
