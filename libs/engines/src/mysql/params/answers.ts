// Asks the server for the types of the columns and routine parameters that a statement's placeholders meet.
import type { ValueType } from '../../contract.js';
import { OutriggerError, unsent } from '#errors/errors.js';
import { groupBy } from '../../group-by.js';
import type { Prepared } from '../exchange.js';
import { Errno, errnoOf } from '../server-errors.js';
import { ask, UNLIMITED } from '../session.js';
import { typeByName } from '../types.js';
import type { Wire } from '../wire.js';
import { stringLiteral } from './encode.js';
import type { ColumnSource, RoutineSource, Scope, Source, Use } from './values.js';

export interface Describer {
  readonly wire: Wire;
  /** Prepares a statement, and never runs it. */
  describeText(sql: string): Promise<Prepared>;
}

export interface Answers {
  /** `denied` where the user may not learn the type. A source that the server does not know is absent. */
  types: Map<Source, ValueType | 'denied'>;
  /** The sources that are columns in an index. */
  indexed: Set<Source>;
  /** Those that are LONGTEXT with a binary collation, as is JSON that MariaDB does not mark as such. */
  likeJson: Set<Source>;
  /** It includes the left sides of lists. */
  forLists: boolean;
  /** Each SELECT that was described, with its `signatureOf`. Undefined if more than those was needed. */
  described: Map<string, string> | undefined;
  /** When the server last confirmed them. */
  at: number;
}

export function signatureOf(prepared: Prepared | undefined): string {
  const { columns = [], fields = [] } = prepared?.shape ?? {};
  return columns
    .map(({ type, kind }, index) => `${type} ${kind} ${fields[index]!.indexed} ${fields[index]!.likeJson}`)
    .join();
}

export async function askServer(
  server: Describer,
  uses: readonly Use[],
  forLists: boolean,
): Promise<Answers> {
  const answers: Answers = {
    types: new Map(),
    indexed: new Set(),
    likeJson: new Set(),
    forLists,
    described: new Map(),
    at: performance.now(),
  };
  const sources = new Set<Source>();
  for (const { peers } of uses) for (const { source } of peers) sources.add(source);
  if (forLists) for (const { tested = [] } of uses) for (const source of tested) sources.add(source);
  const columns = [...sources].filter((source) => 'scope' in source);
  for (const inScope of groupBy(columns, ({ scope }) => scope))
    for (const alike of groupBy(inScope, ({ column }) => typeof column))
      await askForColumns(server, alike[0]!.scope, alike, answers);
  const parameters = [...sources].filter((source) => 'routine' in source);
  for (const ofOne of groupBy(parameters, ({ type, routine }) => JSON.stringify([type, routine])))
    await askForParameters(server.wire, ofOne, answers);
  return answers;
}

async function askForColumns(
  server: Describer,
  scope: Scope,
  sources: ColumnSource[],
  answers: Answers,
): Promise<void> {
  const byName = typeof sources[0]!.column === 'string';
  const groups = groupBy(sources, ({ column }) => column);
  const list = byName ? groups.map((group) => group[0]!.column).join(', ') : '*';
  const sql = `${scope.prefix} select ${list} from ${scope.source}`;
  try {
    const prepared = await server.describeText(sql);
    answers.described?.set(sql, signatureOf(prepared));
    for (const [index, group] of groups.entries()) {
      const { columns, fields } = prepared.shape;
      const place = byName ? index : (group[0]!.column as number);
      const [found, field] = [columns.at(place), fields.at(place)];
      if (!found) continue;
      // A derived column that is only NULL is a BINARY(0).
      const isNull = found.kind === 'binary' && field!.length === 0 && field!.schema === '';
      const type = isNull ? typeByName('null')! : { type: found.type, kind: found.kind };
      for (const source of group) {
        answers.types.set(source, type);
        if (field!.indexed) answers.indexed.add(source);
        if (field!.likeJson) answers.likeJson.add(source);
      }
    }
  } catch (error) {
    if (!isRefusal(error)) unsent(error);
    answers.described?.set(sql, signatureOf(undefined));
    const errno = errnoOf(error);
    if (errno === Errno.NoSuchTable) return;
    if (errno === Errno.TableDenied || errno === Errno.ColumnDenied) {
      answers.described = undefined;
      if (await askCatalog(server.wire, scope, sources, answers)) return;
      for (const source of sources) answers.types.set(source, 'denied');
    }
    // One of them may be an alias, or belong to an outer query.
    if (byName && groups.length > 1)
      for (const group of groups) await askForColumns(server, scope, group, answers);
    else if (scope.outer && errno === Errno.UnknownColumn)
      await askForColumns(server, scope.outer, sources, answers);
  }
}

/** SHOW COLUMNS needs no right to select. It takes one table, and calls MariaDB's JSON `longtext`. */
async function askCatalog(
  wire: Wire,
  { source: table }: Scope,
  sources: ColumnSource[],
  answers: Answers,
): Promise<boolean> {
  if (
    !/^([\w$.]|`[^`]*`|"[^"\\]*")+$/.test(table) ||
    sources.some(({ column }) => typeof column !== 'string')
  )
    return false;
  const columns = await ask<{ Field: string; Type: string }>(
    wire,
    `${UNLIMITED} SHOW COLUMNS FROM ${table}`,
  ).catch(nothing);
  const found = sources.map(({ column }) => {
    const name = /([^`".]*)[`"]?$/.exec(column as string)![1]!.toLowerCase();
    return typeByName(columns.find(({ Field }) => Field.toLowerCase() === name)?.Type ?? '');
  });
  for (const [index, type] of found.entries())
    answers.types.set(sources[index]!, type && type.type !== 'longtext' ? type : 'denied');
  return found.every(Boolean);
}

async function askForParameters(wire: Wire, sources: RoutineSource[], answers: Answers): Promise<void> {
  const { routine, type } = sources[0]!;
  const [name = '', schema] = [...routine].reverse();
  answers.described = undefined;
  const rows = await ask<{ place: number | string; type: string }>(
    wire,
    `select ordinal_position as place, data_type as type from information_schema.parameters
     where specific_schema = ${schema === undefined ? 'database()' : stringLiteral(schema)}
       and specific_name = ${stringLiteral(name)} and routine_type = '${type}' limit 65535`,
  ).catch(nothing);
  for (const source of sources) {
    const found = typeByName(rows.find(({ place }) => Number(place) === source.position)?.type ?? '');
    if (found) answers.types.set(source, found);
  }
}

function isRefusal(error: unknown): boolean {
  return error instanceof OutriggerError && (error.code === 'sql_error' || error.code === 'invalid_request');
}

function nothing(error: unknown): never[] {
  return isRefusal(error) ? [] : unsent(error);
}
