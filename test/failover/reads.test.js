import { setTimeout as delay } from 'node:timers/promises';
import { afterEach, describe, expect, it } from 'vitest';
import { until } from '../support/conditions.js';
import { postgresAdapter } from './postgres-adapter.js';
import { newTag } from './rig.js';
import { expectProblem, expectServedBy, useRig } from './suite.js';

const MAX_LAG_MS = 1000;
const FIND = 'select tag from entries where tag = ?';

const rig = useRig(
  postgresAdapter({ standbys: 2, synchronous: false, settings: { max_standby_streaming_delay: 0 } }),
  { yaml: `datasources: {default: {reads: {maxLagMs: ${MAX_LAG_MS}}}}` },
);
const secondaries = () => rig.nodes.slice(1);
const read = (sql, fields) => rig.select(sql, { access: 'read', ...fields });
const replay = ({ server }, verb) => server.query(`select pg_wal_replay_${verb}()`);

async function pauseReplay(node) {
  await replay(node, 'pause');
  const paused = `select where pg_get_wal_replay_pause_state() = 'paused'`;
  await until(async () => (await node.server.query(paused)).length > 0);
}

/** The names of the servers that answer a few reads in a row. */
async function readers(fields) {
  const names = new Set();
  for (let count = 0; count < 6; count++) names.add((await read('select 1', fields)).body.server.name);
  return [...names].sort();
}

const readersBecome = (nodes, fields) =>
  expect.poll(() => readers(fields), { timeout: 20_000 }).toEqual(nodes.map(({ name }) => name).sort());

afterEach(async () => {
  for (const node of secondaries()) if (node.server.isStandby) await replay(node, 'resume');
});

describe('reads', () => {
  it('are spread over the secondaries, while auto stays on the primary', async () => {
    await readersBecome(secondaries());
    expectServedBy(await rig.select('select 1'), rig.primary);
  });

  it('do not take an idle primary for lag, also just after a start', async () => {
    await rig.insert(newTag());
    await delay(2 * MAX_LAG_MS);
    await readersBecome(secondaries());
    expect((await read('select 1', { sidecar: await rig.addSidecar() })).body.server.role).toBe('secondary');
  });

  it('leave a secondary past the lag limit, end on the primary, and come back', async () => {
    const [one, other] = secondaries();
    await pauseReplay(one);
    await rig.insert(newTag());
    await readersBecome([other]);
    expect((await rig.statusOf(one)).lag).toBeGreaterThan(MAX_LAG_MS);

    await pauseReplay(other);
    await rig.insert(newTag());
    await readersBecome([rig.primary]);
    expectProblem(await rig.insert(newTag(), { access: 'read' }), 409, 'read_only', false);

    await replay(one, 'resume');
    await readersBecome([one]);
  });

  it('go on when a secondary is lost under them', async () => {
    const [one, other] = secondaries();
    await readersBecome([one, other]);
    one.relay.swallow();
    const answers = await Promise.all([1, 2, 3, 4].map(() => read('select 1')));
    for (const answer of answers) expectServedBy(answer, other);
  });

  it('that only a primary can answer go there, or wait for one', async () => {
    const sql = 'select pg_current_wal_lsn()';
    await readersBecome(secondaries());
    expectServedBy(await read(sql), rig.primary);
    rig.primary.relay.drop();
    await until(async () => (await rig.sidecar.status()).readOnly);
    expectProblem(await rig.select(sql, { timeoutMs: 1000 }), 503, 'no_primary', true);
  });

  it('are run again after a recovery conflict', async () => {
    await readersBecome(secondaries());
    const answer = read('select pg_sleep(1.5), (select count(*) from entries)');
    const sleeping = `select from pg_stat_activity where wait_event = 'PgSleep'`;
    const victim = await until(async () => {
      for (const node of secondaries()) if ((await node.server.query(sleeping)).length > 0) return node;
    });
    await rig.primary.server.query('alter table entries alter tag set not null');
    expect((await answer).body).toMatchObject({ rowCount: 1 });
    expect(victim.server.logs()).toContain('conflict with recovery');
  });
});

describe('read-your-writes', () => {
  async function writeUnreplayed() {
    await Promise.all(secondaries().map(pauseReplay));
    const tag = newTag();
    return { params: [tag], after: (await rig.insert(tag, { returnPosition: true })).body.position };
  }

  it('uses only a server that has the write', async () => {
    const fields = await writeUnreplayed();
    expect((await read(FIND, fields)).body).toMatchObject({ rowCount: 1, server: { role: 'primary' } });
    await replay(rig.standby, 'resume');
    await readersBecome([rig.standby], { after: fields.after });
    expect((await read(FIND, fields)).body.rowCount).toBe(1);
  });

  it('waits for a secondary to catch up while there is no primary', async () => {
    const fields = await writeUnreplayed();
    rig.primary.relay.drop();
    await until(async () => (await rig.sidecar.status()).readOnly);
    expectProblem(await read(FIND, { ...fields, timeoutMs: 300 }), 503, 'unavailable', true);
    const answers = [read(FIND, fields), rig.select(FIND, fields)];
    await replay(rig.standby, 'resume');
    for (const { body } of await Promise.all(answers))
      expect(body).toMatchObject({ rowCount: 1, server: { name: rig.standby.name } });
  });

  it('refuses a position that it did not give', async () => {
    expectProblem(await read('select 1', { after: 'yesterday' }), 400, 'invalid_request', false);
  });

  it('keeps using a secondary that follows a new primary before it names the new timeline', async () => {
    const follower = rig.nodes[2];
    await rig.primary.server.stop();
    await rig.promote();
    await follower.server.follow(rig.primary.server);
    await rig.insert(newTag());
    await delay(2 * MAX_LAG_MS);
    await readersBecome([follower]);
    expect((await rig.statusOf(follower)).timeline).toBeLessThan((await rig.statusOf(rig.primary)).timeline);

    await rig.primary.server.query('grant pg_read_all_stats to app');
    const after = (await rig.insert(newTag(), { returnPosition: true })).body.position;
    await readersBecome([follower], { after });
    await rig.primary.server.query('revoke pg_read_all_stats from app');
    await follower.server.rejoin(rig.primary.server);
  });

  it('shuns a secondary of the replaced primary, until it follows the new one', async () => {
    const [old, , stray] = rig.nodes;
    await old.server.adopt(rig.standby.server);
    await rig.promote();
    await until(async () => (await rig.statusOf(old)).fenced);
    const tag = newTag();
    const after = (await rig.insert(tag, { returnPosition: true })).body.position;
    // The stray now passes the offset of that write, with other contents.
    await old.server.query(`insert into entries select 'lost' from generate_series(1, 20000)`);
    await old.server.adopt(stray.server);
    await readersBecome([rig.primary]);
    expectServedBy(await read(FIND, { params: [tag], after }), rig.primary);

    await stray.server.rejoin(rig.primary.server);
    await readersBecome([stray], { after });
  });
});
