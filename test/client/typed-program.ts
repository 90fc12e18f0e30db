// Compiled by types.test.js in a project of its own, beside the output of `outrigger types`, and then run.
import { Kysely } from 'kysely';
import { createClient, isOutriggerError, sql, type JsonValue } from 'outrigger-sidecar/client';
import { OutriggerDialect } from 'outrigger-sidecar/kysely';
import type { Statements } from './statements.js';

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function holds<_ extends true>(): void;

export async function run(url: string) {
  const db = createClient<Statements>({ url, readYourWrites: true });
  await db.statement('files.add', {
    id: 2n ** 62n,
    data: Uint8Array.of(7),
    at: new Date(0),
    tags: { big: 2n ** 70n },
  });
  const { rows } = await db.statement('files.byId', [2n ** 62n], { timeoutMs: 20_000 });
  const count = await db.transaction(async (tx) => (await tx.statement('files.count')).rows[0]!.count);
  return { row: rows[0]!, count };
}

export async function neverRun(error: unknown) {
  const db = createClient<Statements>();
  const { row, count } = await run('');
  holds<Same<typeof count, bigint | null>>();
  holds<Same<typeof row.data, Uint8Array | null>>();
  holds<Same<typeof row.at, string | null>>();
  holds<Same<typeof row.tags, JsonValue>>();
  holds<Same<typeof row.ratio, number | null>>();
  const [first] = row.ids ?? [];
  if (!Array.isArray(first)) holds<Same<typeof first, bigint | null | undefined>>();

  // @ts-expect-error No such statement.
  await db.statement('files.nope');
  // @ts-expect-error The parameters are missing.
  await db.statement('files.byId');
  // @ts-expect-error No such parameter.
  await db.statement('files.byId', { id: 1, other: 1 });
  // @ts-expect-error The wrong type.
  await db.statement('files.byId', { id: true });
  // @ts-expect-error Returning is what commits.
  await db.transaction((tx) => tx.commit());
  // @ts-expect-error A transaction stays on its server.
  await db.transaction((tx) => tx.query(sql`select 1`, { access: 'read' }));

  for await (const { n } of db.stream<{ n: number }>('select ?', [1], { access: 'read' }))
    holds<Same<typeof n, number>>();
  await db.cursor(sql`select 1`, { scroll: true, access: 'read' });
  await db.batch([sql`select 1`, { statement: 'files.byId', paramSets: [[1]] }], { atomic: false });
  await createClient({ parsers: { int8: String, date: (text: string) => new Date(text) } }).statement('any', {
    a: 1,
  });
  if (isOutriggerError(error, 'timeout')) holds<Same<typeof error.code, 'timeout'>>();
  for (const client of [db, createClient()]) new Kysely({ dialect: new OutriggerDialect({ client }) });
}
