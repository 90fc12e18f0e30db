// Who counts as primary. Replication is asynchronous here, so a replaced primary would take writes.
import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, it, onTestFinished } from 'vitest';
import { until } from '../support/conditions.js';
import { PASSWORDS, startPostgres } from '../support/postgres.js';
import { postgresAdapter } from './postgres-adapter.js';
import { newTag } from './rig.js';
import { expectProblem, expectServedBy, useRig } from './suite.js';

const WORKING = `select pid from pg_stat_activity where application_name = 'outrigger'`;

const rig = useRig(postgresAdapter({ synchronous: false }));

async function expectWriteOn(node, options) {
  const tag = newTag();
  expectServedBy(await rig.insert(tag, options), node);
  expect(await rig.count(tag, node)).toBe(1);
}

async function promoteBesideLivePrimary() {
  await rig.primary.server.adopt(rig.standby.server);
  await rig.promote();
  await until(async () => (await rig.statusOf(rig.replaced)).fenced);
}

describe('a change of roles', () => {
  it('is followed while sockets stay open, and the old pool is retired', async () => {
    await expectWriteOn(rig.primary);
    expect(await rig.primary.server.query(WORKING)).not.toEqual([]);
    const { switches } = await rig.sidecar.status();
    await promoteBesideLivePrimary();
    await expectWriteOn(rig.primary);
    await until(async () => (await rig.replaced.server.query(WORKING)).length === 0);
    expect(await rig.sidecar.status()).toMatchObject({ switches: switches + 1, splitBrain: false });
  });

  it('holds writes when the primary returns as a standby and the other is promoted 5 s later', async () => {
    await rig.primary.server.follow(rig.standby.server);
    await until(async () => (await rig.statusOf(rig.primary)).role === 'secondary');
    const tag = newTag();
    const held = rig.insert(tag);
    expect(await Promise.race([held, delay(5000, 'still waiting')])).toBe('still waiting');
    expect((await rig.select('select 1')).body.server.role).toBe('secondary');

    await rig.promote();
    rig.replaced = undefined;
    expectServedBy(await held, rig.primary);
    await until(async () => (await rig.count(tag, rig.standby)) === 1);
  });

  it('fails back to the first primary', async () => {
    const first = rig.primary;
    for (let round = 0; round < 2; round++) {
      await rig.primary.server.stop();
      await rig.promote();
      await expectWriteOn(rig.primary);
      await rig.restore();
      expect(await rig.sidecar.status()).toMatchObject({ hdrEnabled: true, hdrType: 'primary' });
    }
    await expectWriteOn(first);
  });

  it('holds a write through a restart of the primary', async () => {
    await rig.primary.server.stop();
    const written = expectWriteOn(rig.primary, { key: true });
    await until(async () => (await rig.sidecar.status()).held === 1);
    await rig.primary.server.start();
    await written;
  });

  it('notices a database made read-only, which open connections do not feel', async () => {
    const alter = (change) =>
      rig.primary.server.query(`begin read write; alter database postgres ${change}; commit`);
    await alter('set default_transaction_read_only = on');
    await rig.primary.server.query(`select pg_terminate_backend(pid) from (${WORKING}) working`);
    let written;
    try {
      written = expectWriteOn(rig.primary, { key: true });
      await until(async () => (await rig.sidecar.status()).readOnly);
    } finally {
      await alter('reset default_transaction_read_only');
    }
    await written;
  });
});

describe('fencing', () => {
  it('never uses a replaced primary, even as the only server up, until an operator says so', async () => {
    await rig.primary.server.stop();
    await rig.promote();
    await expectWriteOn(rig.primary);
    const old = rig.replaced;
    rig.primary.relay.drop();
    await old.server.start();
    await until(async () => (await rig.statusOf(old)).reachable);

    const tag = newTag();
    const refused = await rig.insert(tag, { timeoutMs: 500 });
    expectProblem(refused, 503, 'no_primary', true);
    expect(refused.body.detail).toContain(`${old.name} has been replaced`);
    expectProblem(await rig.select('select 1', { access: 'read', timeoutMs: 200 }), 503, 'unavailable', true);
    expectProblem(await rig.admin('activate', { server: old.name }), 400, 'invalid_request', false);
    expect(await rig.count(tag, old)).toBe(0);

    expect((await rig.admin('activate', { server: old.name, force: true })).status).toBe(200);
    await expectWriteOn(old);
    await rig.primary.relay.recover();
    await until(async () => (await rig.statusOf(rig.primary)).reachable);
    await expectWriteOn(old);
    expect((await rig.admin('activate', { server: rig.primary.name, force: true })).status).toBe(200);
    await expectWriteOn(rig.primary);
  });

  it('picks the higher timeline at start, though the lower answers first', async () => {
    await promoteBesideLivePrimary();
    rig.primary.relay.delay(30);
    await expectWriteOn(rig.primary, { sidecar: await rig.addSidecar() });
  });

  it('does not commit a transaction that was open on a replaced primary', async () => {
    const { session } = (await rig.sidecar.post('/v1/sessions', {})).body;
    const tag = newTag();
    await rig.sidecar.post(`/v1/sessions/${session}/query`, { sql: `insert into entries values ('${tag}')` });
    await promoteBesideLivePrimary();
    expectProblem(
      await rig.sidecar.post(`/v1/sessions/${session}/commit`, {}),
      409,
      'transaction_lost',
      true,
    );
    expect(await rig.count(tag, rig.replaced)).toBe(0);
  });

  it('answers split_brain for primaries of different clusters, whatever their timelines', async () => {
    const stranger = await startPostgres({ unrelated: true });
    onTestFinished(() => stranger.stop());
    await promoteBesideLivePrimary();
    const url = rig.cluster.url({ servers: [stranger.primary, rig.primary.relay] });
    const sidecar = await rig.addSidecar({ url });
    await until(async () => (await sidecar.status()).splitBrain);
    expectProblem(await rig.insert(newTag(), { sidecar, access: 'write' }), 503, 'split_brain', true);
    expectProblem(await rig.insert(newTag(), { sidecar }), 503, 'split_brain', true);

    expect((await rig.admin('activate', { server: rig.primary.name }, sidecar)).status).toBe(200);
    await expectWriteOn(rig.primary, { sidecar });
  });

  it('takes two addresses of one server for one primary', async () => {
    const url = rig.cluster.url({ servers: [rig.primary.relay, rig.primary.server] });
    const sidecar = await rig.addSidecar({ url });
    expect((await rig.insert(newTag(), { sidecar })).status).toBe(200);
  });
});

describe('no switch', () => {
  /** Runs `trouble`, and checks that the sidecar never went without its primary. */
  async function expectNoSwitch(trouble) {
    const { switches } = await rig.sidecar.status();
    const logged = rig.sidecar.logs().length;
    await trouble();
    await expectWriteOn(rig.primary);
    expect(await rig.sidecar.status()).toMatchObject({ switches, activePool: 'primary' });
    expect(rig.sidecar.logs().slice(logged)).not.toContain('No primary takes writes');
  }

  it('comes of a borrower that makes its own connection read-only', () =>
    expectNoSwitch(async () => {
      const statements = [{ sql: 'set transaction read only' }, { sql: `insert into entries values ('')` }];
      expectProblem(await rig.sidecar.post('/v1/batch', { statements }), 409, 'read_only', false);
    }));

  it('comes of a password that stops working', () =>
    expectNoSwitch(async () => {
      const { server } = rig.primary;
      await server.query(`alter role app password 'changed'`);
      try {
        await server.query(`select pg_terminate_backend(pid) from pg_stat_activity where usename = 'app'`);
        const { body } = await until(async () => {
          const answer = await rig.insert(newTag(), { key: true });
          return answer.status === 503 && answer;
        });
        expect(body.code).toBe('unavailable');
        expect(body.detail).toContain('password authentication failed');
      } finally {
        await server.query(`alter role app password '${PASSWORDS.app}'`);
      }
      await until(async () => (await rig.select('select 1')).status === 200);
    }));

  it('comes of a stall of the sidecar itself, with a probe on its way', () =>
    expectNoSwitch(async () => {
      rig.primary.relay.hold();
      await until(() => rig.primary.relay.pending > 0);
      rig.sidecar.process.kill('SIGSTOP');
      await rig.primary.relay.recover();
      await delay(4000);
      rig.sidecar.process.kill('SIGCONT');
    }));

  it('comes of a slow network', () =>
    expectNoSwitch(async () => {
      rig.primary.relay.delay(200);
      await expectWriteOn(rig.primary);
    }));
});

it('spaces out its attempts to reach a server that is down', async () => {
  const { relay } = rig.standby;
  const before = relay.arrivals.length;
  relay.reset();
  const gaps = await until(() => {
    const times = relay.arrivals.slice(before);
    const found = times.slice(1).map((time, index) => time - times[index]);
    return found.some((gap) => gap > 500) && found;
  });
  expect(gaps.length).toBeLessThan(40);
  await relay.recover();
  await rig.settled();
});
