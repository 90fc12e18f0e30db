// A long SQL text is read in steps, so that other requests go on meanwhile.
import { atOnce, type Steps } from '#memory/pace.js';

const LONG = 16 * 1024;
const ITEMS_PER_STEP = 4096;

interface Reading {
  steps: Steps<unknown>;
  outcome?: { value: unknown } | { error: unknown };
}

/** Weak, since a request that is aborted does not say so. */
let current: WeakRef<Reading> | undefined;

export function isLong(sql: string): boolean {
  return sql.length > LONG;
}

/** For a loop over tokens or the like: whether to yield at this index. */
export function endsStep(index: number): boolean {
  return index % ITEMS_PER_STEP === ITEMS_PER_STEP - 1;
}

/**
 * Runs the steps that read `sql`. Its tokens can take a hundred megabytes, so long texts are read one at a time:
 * a request that has to wait spends its turns on the text before it.
 */
export function* reading<T>(sql: string, steps: Steps<T>): Steps<T> {
  if (!isLong(sql)) return atOnce(steps);
  const own: Reading = { steps };
  // The turn may have gone into parsing the request.
  yield;
  while (!own.outcome) {
    if (!current?.deref()) current = new WeakRef(own);
    advance(current.deref()!);
    yield;
  }
  if ('error' in own.outcome) throw own.outcome.error;
  return own.outcome.value as T;
}

function advance(other: Reading): void {
  try {
    const { done, value } = other.steps.next();
    if (done) other.outcome = { value };
  } catch (error) {
    other.outcome = { error };
  }
  if (other.outcome) current = undefined;
}
