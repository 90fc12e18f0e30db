// Whether IN lists were written as their left sides need, by what the driver says of the placeholders.
import type { BatchItem, Statement, ValueType } from '../contract.js';
import { unsent } from '#errors/errors.js';
import { HOLDS_ARRAYS } from '../sql/list-marks.js';
import { arrayInList, holdsArrays, relisted } from '../sql/lists.js';
import type { DriverType } from './bridge/protocol.js';
import type { JdbcConnection } from './connection.js';

/** Informix's types that take an array as one value. */
const COMPLEX = /^(row|set|multiset|list|collection|bson)\b/i;

/** The statement as it is to run. A placeholder that the driver does not describe counts as text. */
export async function withFittingLists<T extends Statement | BatchItem>(
  connection: JdbcConnection,
  statement: T,
): Promise<T> {
  const { sql, lists, types: names } = statement;
  if (!lists || lists.guesses.length + lists.comparedArrays.length === 0) return statement;
  const { params: described } = await connection.request({ op: 'describe', sql }).catch(unsent);
  const sets = 'params' in statement ? [statement.params] : statement.paramSets;
  const types = sets[0]!.map((_, at) => typeOf(names?.[at], described![at]));
  const rewritten = relisted(statement, types);
  if (rewritten) return withFittingLists(connection, rewritten);
  const asText = lists.comparedArrays.find((at) => !holdsArrays(types[at]));
  if (asText !== undefined) throw arrayInList(asText);
  return statement;
}

function typeOf(name: string | null | undefined, described: DriverType | undefined): ValueType {
  const array = name
    ? HOLDS_ARRAYS.test(name) || COMPLEX.test(name)
    : described?.array === true || described?.form === 'json' || described?.form === 'complex';
  return { type: name ?? described?.type ?? 'unknown', kind: 'text', array: array || undefined };
}
