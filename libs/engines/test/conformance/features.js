import { randomBytes } from 'node:crypto';
import { beforeAll, describe, expect, it } from 'vitest';
import { until } from '../../../../test/support/conditions.js';

const FEATURES = ['positions', 'ledger', 'cursors', 'metadata'];

export function featureTests(harness, fixture) {
  const lacks = (feature) => !fixture.features.includes(feature);
  it('declares the features that its fixture expects', () => {
    expect(FEATURES.filter((feature) => !harness.engine[feature])).toEqual(FEATURES.filter(lacks));
  });
  describe.skipIf(lacks('positions'))('positions', () => positionTests(harness));
  describe.skipIf(lacks('ledger'))('ledger', () => ledgerTests(harness));
  describe.skipIf(lacks('metadata'))('metadata', () => metadataTests(harness, fixture));
}

function positionTests(harness) {
  it('advance with each commit, and a server that has reached one has the write', async () => {
    const { positions } = harness.engine;
    const client = await harness.connect();
    const before = await positions.current(client.connection);
    await client.insert(1);
    const after = await positions.current(client.connection);
    expect([before, after].map(positions.isValid)).toEqual([true, true]);
    expect([positions.reached(after, before), positions.reached(after, after)]).toEqual([true, true]);
    expect(positions.reached(before, after)).toBe(false);
    for (const server of harness.settings.servers) {
      const reader = await harness.connect({ server });
      await until(async () => positions.reached((await reader.connection.probe()).position, after));
      expect(await reader.ids()).toEqual([1]);
    }
  });

  it.each(['', 'latest', "0'; select 1", '1'.repeat(100_000)].map((text) => [text.slice(0, 20), text]))(
    'reject %j',
    (_, text) => expect(harness.engine.positions.isValid(text)).toBe(false),
  );
}

function ledgerTests(harness) {
  const hex = () => randomBytes(32).toString('hex');
  const bytes = (length) =>
    Buffer.alloc(length, Buffer.from(Array.from({ length: 257 }, (_, index) => index % 256)));
  const answer = bytes(100_000);

  async function open(name = 'outrigger_ledger') {
    const { ledger } = harness.engine;
    const client = await harness.connect();
    const { connection } = client;
    const table = await ledger.ensure(connection, name);
    return {
      connection,
      purge: (limit) => ledger.purge(connection, table, limit),
      /** Begins, claims, and stores the answer if the key is new. Does not commit. */
      async claim(id, requestHash, ttlMs = 600_000) {
        await connection.begin({});
        const entry = await ledger.claim(connection, table, { id, requestHash, ttlMs });
        if (!entry) await ledger.store(connection, table, id, answer);
        return entry && { requestHash: entry.requestHash, same: answer.equals(entry.answer) };
      },
    };
  }

  it('is made once although several ask at the same moment, by the DDL that it shows', async () => {
    const { ledger } = harness.engine;
    const clients = [await harness.connect(), await harness.connect(), await harness.connect()];
    const tables = await Promise.all(clients.map(({ connection }) => ledger.ensure(connection, 'raced')));
    expect(new Set(tables).size).toBe(1);
    await clients[0].run(ledger.ddl(`${harness.fixture.schema}.by_hand`));
    expect(await (await open('by_hand')).claim(hex(), hex())).toBeUndefined();
  });

  it('returns a committed answer with its first hash, and forgets one rolled back', async () => {
    const [id, requestHash, keeper] = [hex(), hex(), await open()];
    for (const end of ['rollback', 'commit']) {
      expect(await keeper.claim(id, requestHash)).toBeUndefined();
      await keeper.connection[end]();
    }
    for (const hash of [hex(), requestHash]) {
      expect(await keeper.claim(id, hash)).toEqual({ requestHash, same: true });
      await keeper.connection.commit();
    }
  });

  it('stores a large answer, and reads it within a budget', async () => {
    const { ledger } = harness.engine;
    const { connection } = await harness.connect();
    const table = await ledger.ensure(connection, 'outrigger_ledger');
    const [row, large] = [{ id: hex(), requestHash: hex(), ttlMs: 600_000 }, bytes(600_001)];
    await connection.begin({});
    await ledger.claim(connection, table, row);
    const pieces = [large.subarray(0, 1), large.subarray(1, 300_000), large.subarray(300_000)];
    await (ledger.storePieces?.(connection, table, row.id, pieces) ??
      ledger.store(connection, table, row.id, large));
    await connection.commit();
    await connection.begin({});
    const budget = { remaining: 1e6 };
    expect(large.equals((await ledger.claim(connection, table, row, budget)).answer)).toBe(true);
    expect(budget.remaining).toBeLessThan(200_000);
    await expect(ledger.claim(connection, table, row, budget)).rejects.toThrow('was not read');
    await connection.rollback();
  });

  it.each(['commit', 'rollback'])('makes a twin wait for the first to %s', async (end) => {
    const [id, requestHash, first, twin] = [hex(), hex(), await open(), await open()];
    await first.claim(id, requestHash);
    let settled = false;
    const waiting = twin.claim(id, requestHash).finally(() => (settled = true));
    const { readsWaitForWrites, lockWaiters } = harness.fixture;
    if (readsWaitForWrites) await until(() => harness.observer.value(lockWaiters));
    // Another key is not held up, and takes as long as the twin would if it did not wait.
    else expect(await (await open()).claim(hex(), hex())).toBeUndefined();
    expect(settled).toBe(false);
    await first.connection[end]();
    expect(await waiting).toEqual(end === 'commit' ? { requestHash, same: true } : undefined);
  });

  it('takes over an expired row, and purges only those', async () => {
    const keeper = await open('expiring');
    const [live, reused] = [hex(), hex()];
    for (const [id, ttlMs] of [
      [live],
      [reused, -5000],
      [hex(), -5000],
      [hex(), -5000],
      [hex(), -5000],
      [reused],
    ]) {
      expect(await keeper.claim(id, id, ttlMs)).toBeUndefined();
      await keeper.connection.commit();
    }
    expect([await keeper.purge(2), await keeper.purge(2), await keeper.purge(2)]).toEqual([2, 1, 0]);
    expect(await keeper.claim(live, live)).toEqual({ requestHash: live, same: true });
  });
}

function metadataTests(harness, { schema, routine }) {
  const [parent, child, a, b] = ['md_parent', 'md_child', 'a', 'b'].map((name) => harness.fold(name));
  const list = (what, filter) => harness.engine.metadata[what](harness.observer.connection, filter);

  beforeAll(async () => {
    for (const sql of [
      'create table md_parent (a integer not null, b integer not null, c integer default 7, primary key (b, a), constraint md_unique unique (c))',
      'create table mdxparent (a integer)',
      'create table md_child (a integer, b integer, constraint md_link foreign key (b, a) references md_parent (b, a))',
      'create index md_index on md_child (a, b)',
      'create view md_view as select a from md_parent',
    ])
      await harness.observer.run(sql);
  });

  it('lists tables and views by exact name, without those of the system', async () => {
    expect(await list('tables', { schema, table: parent })).toEqual([
      { schema, name: parent, type: 'table' },
    ]);
    const all = await list('tables', {});
    expect(all).toContainEqual({ schema, name: harness.fold('md_view'), type: 'view' });
    expect(all.filter((table) => /^(information_schema|pg_catalog|mysql)$/i.test(table.schema))).toEqual([]);
    expect(await list('tables', { schema: "no' such" })).toEqual([]);
  });

  it('lists columns in order', async () => {
    const common = { schema, table: parent, type: expect.stringMatching(/int/i), generated: false };
    expect(await list('columns', { table: parent })).toEqual([
      { ...common, name: a, position: 1, nullable: false, default: null },
      { ...common, name: b, position: 2, nullable: false, default: null },
      { ...common, name: harness.fold('c'), position: 3, nullable: true, default: '7' },
    ]);
  });

  it('lists keys and indexes with their columns in order', async () => {
    const keys = await list('keys', { table: parent });
    expect(Object.fromEntries(keys.map(({ type, columns }) => [type, columns]))).toEqual({
      primary: [b, a],
      unique: [harness.fold('c')],
    });
    const references = { schema, table: parent, columns: [b, a] };
    expect(await list('keys', { schema, table: child })).toEqual([
      { schema, table: child, name: harness.fold('md_link'), type: 'foreign', columns: [b, a], references },
    ]);
    const name = harness.fold('md_index');
    expect(await list('indexes', { table: child, name })).toEqual([
      { schema, table: child, name, unique: false, columns: [a, b] },
    ]);
  });

  it.skipIf(!routine)('lists a routine with its parameters', async () => {
    const found = await list('routines', { schema, name: routine.name });
    expect(found).toMatchObject([{ schema, name: routine.name, type: routine.type }]);
    expect(found[0].params.map(({ mode }) => mode)).toEqual(routine.modes);
  });
}
