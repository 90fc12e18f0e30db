// What an expression is made of, and what its placeholders meet.
import type { Steps } from '#memory/pace.js';

/** The tables in reach: `${prefix} select … from ${source}`. */
export interface Scope {
  /** The WITH clause, if any. */
  prefix: string;
  source: string;
  /** That of the query around this one. */
  outer?: Scope;
}

/** `column` is as written, or the place among the columns of an INSERT that lists none; from the end if negative. */
export interface ColumnSource {
  scope: Scope;
  column: string | number;
}

/** A stored routine's parameter, counted from 1. At 0 is a function's result. */
export interface RoutineSource {
  routine: readonly string[];
  type: 'FUNCTION' | 'PROCEDURE';
  position: number;
}

/** A column or a call on the left of IN, ANY or ALL. */
export interface Tested extends ColumnSource {
  /** It is JSON, although the server does not say so. */
  isJson?: boolean;
}

/** Something whose type the server can tell. */
export type Source = ColumnSource | RoutineSource;

/** A value is passed on unchanged, as a part of a string, or through arithmetic on numbers or times. */
export type Relation = 'same' | 'part' | 'operand';

export interface Peer {
  source: Source;
  relation: Relation;
  /** Nothing but COALESCE or IFNULL is between the two. */
  direct: boolean;
  /** The two only go into one result, as the branches of a CASE do. */
  sibling: boolean;
}

/** What a statement does with one placeholder. */
export interface Use {
  /** Where it is in the text. */
  offset: number;
  /** What it is stored in, compared with or combined with; the outermost comes first. */
  peers: Peer[];
  /** It is computed with: with its peers alone, or also with what `Value` calls small or opaque. */
  computed?: 'with peers' | 'with small' | 'exactly';
  /** It is the whole of what an INSERT or UPDATE gives a column. */
  stored?: boolean;
  /** Among the items of a list: what they are compared with, as far as that could be JSON. */
  tested?: readonly Tested[];
  /** It goes where it cannot be followed. */
  lost?: boolean;
}

interface Leaf {
  of: Use | Source;
  relation: Relation;
  direct: boolean;
}

/** The placeholders and sources that make up an expression's result. */
export interface Value {
  leaves: readonly Leaf[];
  /** Something else goes into it too, which a double may not hold. */
  opaque?: boolean;
  /** Something else goes into it too, which a double holds as well as it does an INT. */
  small?: boolean;
  /** Calls whose result it can be, and which could give JSON. */
  calls?: readonly (() => Tested)[];
  /** For `(a, b)`, and a subquery of several columns. */
  row?: readonly Value[];
}

export const PLAIN: Value = { leaves: [] };
export const SMALL: Value = { leaves: [], small: true };
export const OPAQUE: Value = { leaves: [], opaque: true };

const MAX_PEERS = 8;
// It bounds memory, and the time for which other long statements wait. The longest plain INSERT takes about a third of this.
const MAX_STEPS = 1_000_000;
const TICKS_PER_PAUSE = 512;
let stepsLeft = 0;
let ticks = 0;

export class TooIntricate extends Error {}

/** Runs the analysis of one statement on a count of its own. */
export function* counted(analysis: Steps): Steps {
  for (let left = MAX_STEPS; ;) {
    stepsLeft = left;
    if (analysis.next().done) return;
    left = stepsLeft;
    yield;
  }
}

/** Counts items of work, and says when the analysis is to yield. */
export function isDue(items = 1): boolean {
  if ((ticks += items) < TICKS_PER_PAUSE) return false;
  ticks = 0;
  return true;
}

export function spend(steps: number): void {
  if ((stepsLeft -= steps) < 0) throw new TooIntricate();
}

export function leaf(of: Use | Source): Value {
  return { leaves: [{ of, relation: 'same', direct: true }] };
}

export function usesIn({ leaves }: Value): Use[] {
  spend(leaves.length);
  return leaves.flatMap(({ of }) => ('offset' in of ? [of] : []));
}

/** The result of something that `values` go into. */
export function through(values: readonly Value[], relation: Relation, direct = false): Value {
  const leaves: Leaf[] = [];
  const sources = { same: 0, part: 0, operand: 0 };
  let calls: Value['calls'];
  for (const value of values) {
    spend(value.leaves.length);
    if (value.calls && relation === 'same') calls = [...(calls ?? []), ...value.calls].slice(0, MAX_PEERS);
    for (const { of, relation: inner, direct: wasDirect } of value.leaves) {
      const both = combined(inner, relation);
      // No placeholder would meet more sources than that.
      if (both && ('offset' in of || sources[both]++ < MAX_PEERS))
        leaves.push({ of, relation: both, direct: direct && wasDirect && 'offset' in of });
    }
  }
  return {
    leaves,
    calls,
    opaque: values.some(({ opaque }) => opaque),
    small: values.some(({ small }) => small),
  };
}

/** Like `through`, for values that also take on each other's type. */
export function merge(values: readonly Value[], relation: Relation, direct = false): Value {
  const merged = through(values, relation, direct);
  introduce(merged, merged);
  return merged;
}

export function compute(values: readonly Value[]): Value {
  const result = merge(values, 'operand');
  const computed = result.opaque ? 'exactly' : result.small ? 'with small' : undefined;
  for (const use of usesIn(result)) use.computed = computed ?? use.computed ?? 'with peers';
  return result;
}

/** For a comparison or an assignment. */
export function meet(left: Value, right: Value): void {
  if (left.row && right.row) {
    for (const [place, value] of left.row.entries())
      meet(through([value], 'same'), through([right.row[place] ?? PLAIN], 'same'));
    return;
  }
  introduce(left, right);
  introduce(right, left);
}

/** The columns of a row are found as peers. */
export function testedIn({ leaves, calls = [], row }: Value): Tested[] {
  spend(leaves.length + (row?.length ?? 0));
  const columns = leaves.flatMap(({ of, relation }) => (relation === 'same' && 'scope' in of ? [of] : []));
  const called = row ? row.flatMap((cell) => cell.calls ?? []) : calls;
  return [...called.slice(0, MAX_PEERS).map((call) => call()), ...columns.slice(0, MAX_PEERS)];
}

function introduce(placeholders: Value, sources: Value): void {
  spend(placeholders.leaves.length + sources.leaves.length);
  if (placeholders.leaves.every(({ of }) => !('offset' in of))) return;
  const known = sources.leaves.filter(({ of }) => !('offset' in of)).slice(0, MAX_PEERS);
  if (known.length === 0) return;
  spend(placeholders.leaves.length * (known.length - 1));
  const sibling = placeholders === sources;
  for (const { of: use, relation: own, direct } of placeholders.leaves) {
    if (!('offset' in use)) continue;
    const peers = known.flatMap((other): Peer[] => {
      const relation = combined(own, other.relation);
      return relation
        ? [{ source: other.of as Source, relation, direct: direct && other.direct, sibling }]
        : [];
    });
    use.peers = [...peers, ...use.peers].slice(0, MAX_PEERS);
  }
}

function combined(a: Relation, b: Relation): Relation | undefined {
  return a === 'same' ? b : b === 'same' || a === b ? a : undefined;
}
