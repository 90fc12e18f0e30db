/** Counts durations into fixed buckets, and allocates nothing to do so. */
export class Histogram {
  /** One for each bound and a last for all beyond. They are not cumulative. */
  readonly counts: Float64Array;
  sumMs = 0;

  constructor(readonly boundsMs: readonly number[]) {
    this.counts = new Float64Array(boundsMs.length + 1);
  }

  observe(ms: number): void {
    const { boundsMs } = this;
    let bucket = 0;
    // Most durations are short, so a search from the start beats a binary one.
    while (bucket < boundsMs.length && ms > boundsMs[bucket]!) bucket++;
    this.counts[bucket]!++;
    this.sumMs += ms;
  }
}
