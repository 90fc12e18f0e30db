// Whether IN lists were written as their left sides need. That shows only when their values are bound.
import type { Statement, ValueType, WrittenLists } from '../../contract.js';
import { invalidRequest } from '#errors/errors.js';
import { arrayInList, listsMisfit, relisted, type ParamType } from '../../sql/lists.js';
import { isJsonArray } from '../../values/json.js';
import type { Answers } from './answers.js';
import type { Use } from './values.js';

const JSON_TYPE: ValueType = { type: 'json', kind: 'json' };
const JSON_OR_TEXT: ParamType = { ...JSON_TYPE, mayBeText: true };

/** Nothing has run, and the statement has to be written anew for these types. */
export class ListsMisfit extends Error {
  constructor(readonly types: readonly (ValueType | undefined)[]) {
    super('An IN list was written for another type');
  }
}

/** A statement's placeholders, and what the server has said of them. */
export interface Described {
  uses: readonly Use[];
  answers: Answers;
  /** By placeholder: the type that is named, or that of the column which it meets. */
  types: ListsMisfit['types'];
  named: Statement['types'];
}

/** The placeholders that take an array, or start a list that was written out. */
export function placesOf({ guesses, comparedArrays }: WrittenLists): number[] {
  return [...guesses.map(({ at }) => at), ...comparedArrays];
}

/** The first list whose array could as well be one document as several items, and cannot be written for both. */
export function firstAmbiguous({ guesses }: WrittenLists, described: Described): number | undefined {
  return guesses.find(({ at, left }) => {
    const found = comparesJson(at, described);
    return found === undefined || (found === 'maybe' && !left);
  })?.at;
}

/** Throws unless the lists fit. Returns the placeholders whose array is a document. */
export function checkLists(
  lists: WrittenLists,
  params: Statement['params'],
  described: Described,
): Set<number> {
  const ambiguous = firstAmbiguous(lists, described);
  if (ambiguous !== undefined) {
    throw invalidRequest(
      `The server does not say whether the left side of IN is JSON, so the array at parameter ${ambiguous + 1} ` +
        'could be one document or a list. Name it in types: json, or the type of its items.',
    );
  }
  // Only a list of its own can be written for what may be text.
  const documents = new Set([
    ...lists.guesses.map(({ at }) => at).filter((at) => comparesJson(at, described)),
    ...lists.comparedArrays.filter((at) => comparesJson(at, described) === true),
  ]);
  const types = described.types.map((type, at) => {
    if (!documents.has(at)) return type;
    return comparesJson(at, described) === 'maybe' ? JSON_OR_TEXT : JSON_TYPE;
  });
  if (listsMisfit(lists, types)) throw new ListsMisfit(types);
  const asText = lists.comparedArrays.find((at) => isJsonArray(params[at]) && !documents.has(at));
  if (asText !== undefined) throw arrayInList(asText);
  return documents;
}

/** `maybe` where it is JSON or text, and undefined where it could be any type. */
function comparesJson(at: number, { uses, answers, types, named }: Described): boolean | 'maybe' | undefined {
  if (types[at]?.kind === 'json') return true;
  if (named?.[at]) return false;
  const { tested, lost } = uses[at] ?? {};
  if (!tested) return lost ? undefined : false;
  const known = tested.map((source) => {
    const type = source.isJson ? JSON_TYPE : answers.types.get(source);
    if (!type || type === 'denied') return undefined;
    return type.kind === 'json' || (answers.likeJson.has(source) ? 'maybe' : false);
  });
  return known.includes(true) || (known.includes(undefined) ? undefined : known.includes('maybe') && 'maybe');
}

/** Calls `work`, which binds the statement, until its lists fit. */
export function withFittingLists<T>(
  statement: Statement,
  work: (statement: Statement) => Promise<T>,
): Promise<T> {
  if (!statement.lists) return work(statement);
  return work(statement).catch((error: unknown) => {
    if (!(error instanceof ListsMisfit)) throw error;
    return withFittingLists(relisted(statement, error.types)!, work);
  });
}
