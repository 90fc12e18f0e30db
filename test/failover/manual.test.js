import { describe, expect, it } from 'vitest';
import { until } from '../support/conditions.js';
import { postgresAdapter } from './postgres-adapter.js';
import { newTag } from './rig.js';
import { expectProblem, expectServedBy, openTransaction, useRig } from './suite.js';
import { CLEAN_AUDIT, Workload } from './workload.js';

const rig = useRig(postgresAdapter());

describe('manual mode', () => {
  it('moves only when an operator says so', async () => {
    const sidecar = await rig.addSidecar({ yaml: 'datasources: {default: {failover: {automatic: false}}}' });
    const activate = async (pool) =>
      expect((await rig.admin('activate', { pool }, sidecar)).status).toBe(200);
    await rig.settled(sidecar);
    await rig.primary.server.kill();
    await until(async () => (await sidecar.status()).activePool === 'none');
    expectProblem(await rig.select('select 1', { sidecar, timeoutMs: 300 }), 503, 'no_primary', true);
    expectProblem(await rig.admin('activate', { pool: 'primary' }, sidecar), 503, 'no_primary', true);

    await activate('secondary');
    expectServedBy(await rig.select('select 1', { sidecar }), rig.standby);
    expectProblem(await rig.insert(newTag(), { sidecar }), 409, 'read_only', false);

    await rig.promote();
    await activate('primary');
    expectServedBy(await rig.insert(newTag(), { sidecar }), rig.primary);

    await rig.replaced.server.rejoin(rig.primary.server);
    await rig.primary.server.kill();
    await rig.promote();
    await until(async () => (await rig.statusOf(rig.primary, sidecar)).role === 'primary');
    const held = rig.insert(newTag(), { sidecar });
    const refused = await rig.insert(newTag(), { sidecar, timeoutMs: 300 });
    expectProblem(refused, 503, 'no_primary', true);
    expect(refused.body.detail).toContain('/v1/admin/activate');
    await activate('primary');
    expectServedBy(await held, rig.primary);
  });
});

describe('activate', () => {
  it('puts an automatic datasource on its secondary, and back', async () => {
    await rig.admin('activate', { pool: 'secondary' });
    expect(await rig.sidecar.status()).toMatchObject({ activePool: 'secondary', readOnly: true });
    expectProblem(await rig.insert(newTag(), { key: true }), 409, 'read_only', false);
    await rig.admin('activate', { pool: 'primary' });
    expectServedBy(await rig.insert(newTag()), rig.primary);
  });

  it('names the servers when given one that it does not know', async () => {
    const answer = await rig.admin('activate', { server: 'elsewhere:5432' });
    expectProblem(answer, 404, 'not_found', false);
    expect(answer.body.detail).toContain(rig.primary.name);
  });
});

describe('pause', () => {
  it('hides a planned switchover from writers that have no keys', async () => {
    const workload = new Workload(rig, { writers: ['plain', 'plain', 'session'], readers: 1, pauseMs: 2 });
    try {
      await workload.acknowledgedBy(rig.primary, { count: 10 });
      expect((await rig.admin('pause')).status).toBe(200);
      await rig.primary.server.stop();
      await rig.promote();
      await until(async () => (await rig.sidecar.status()).held === 4);
      expect((await rig.admin('resume')).status).toBe(200);
      await workload.acknowledgedBy(rig.primary, { count: 10 });
    } finally {
      await workload.stop();
    }
    expect(workload.errors).toEqual([]);
    expect(await workload.audit()).toEqual(CLEAN_AUDIT);
  });

  it('lets an open transaction finish, and holds new requests up to their deadline', async () => {
    const tag = newTag();
    const path = await openTransaction(rig, tag);
    const paused = rig.admin('pause');
    await until(async () => (await rig.sidecar.status()).paused);
    expectProblem(await rig.select('select 1', { timeoutMs: 200 }), 503, 'unavailable', true);
    expect(await Promise.race([paused, 'still draining'])).toBe('still draining');
    await rig.sidecar.post(`${path}/commit`, {});
    await rig.sidecar.delete(path);
    expect((await paused).status).toBe(200);
    await rig.admin('resume');
    expect(await rig.count(tag)).toBe(1);
  });
});
