// Writers and readers run through a seeded series of faults; then the table is compared with what they
// were told. CHAOS_ROUNDS=200 makes a long run, and CHAOS_SEED another series.
import { setTimeout as delay } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { postgresAdapter } from './postgres-adapter.js';
import { FAULTS } from './rig.js';
import { useRig } from './suite.js';
import { CLEAN_AUDIT, Workload, WRITERS } from './workload.js';

const SEED = Number(process.env.CHAOS_SEED ?? 1);
const ROUNDS = Number(process.env.CHAOS_ROUNDS ?? 0);

const rig = useRig(postgresAdapter());

const failOver = (fault) => async (lasting) => {
  await fault(rig.primary);
  await lasting();
  await rig.promote();
};

const passing = (begin, end) => async (lasting) => {
  await begin();
  await lasting();
  await end?.();
};

/** Each is ended by `rig.restore` at the latest. `lasting` waits for the round's random time. */
const TROUBLES = {
  'kill and promote': failOver(FAULTS.killed),
  'freeze and promote': failOver(FAULTS.frozen),
  'black-hole and promote': failOver(FAULTS['black-holed']),
  'promote beside the primary': failOver(() => {}),
  async 'promote, then deliver what a partition held back'(lasting) {
    await failOver(({ relay }) => relay.hold())(lasting);
    await rig.replaced.relay.recover();
  },
  'crash and restart': passing(
    () => rig.primary.server.kill(),
    () => rig.primary.server.start(),
  ),
  'freeze and thaw': passing(
    () => rig.primary.server.freeze(),
    () => rig.primary.server.thaw(),
  ),
  'restart the standby': passing(
    () => rig.standby.server.kill(),
    () => rig.standby.server.start().then(() => rig.primary.server.adopt(rig.standby.server)),
  ),
  'stall the sidecar': passing(
    () => rig.sidecar.process.kill('SIGSTOP'),
    () => rig.sidecar.process.kill('SIGCONT'),
  ),
  'refuse connections': passing(() => rig.primary.relay.drop()),
  'slow the network': passing(() => rig.primary.relay.delay(30)),
  'cut every connection': passing(() => rig.nodes.forEach(({ relay }) => relay.cut())),
  async 'lose replies to commits'() {
    for (let count = 0; count < 5; count++) await rig.primary.relay.cutAt('COMMIT', { lose: 'reply' });
  },
};

/** By default every trouble once, in a seeded order. */
function plan() {
  const names = Object.keys(TROUBLES);
  const exactly = (length) => ({ minLength: length, maxLength: length });
  const order = ROUNDS
    ? fc.array(fc.constantFrom(...names), exactly(ROUNDS))
    : fc.shuffledSubarray(names, exactly(names.length));
  const times = fc.array(fc.nat(ROUNDS ? 3000 : 400), exactly(ROUNDS || names.length));
  const [[troubles, ms]] = fc.sample(fc.noBias(fc.tuple(order, times)), { seed: SEED, numRuns: 1 });
  return troubles.map((name, index) => ({ name, ms: ms[index] }));
}

const rounds = plan();

it(
  `loses and repeats nothing in ${rounds.length} faults of seed ${SEED}`,
  { timeout: rounds.length * 20_000 },
  async () => {
    const workload = new Workload(rig, {
      writers: [...Object.keys(WRITERS), 'keyed'],
      readers: 2,
      pauseMs: 10,
    });
    try {
      for (const { name, ms } of rounds) {
        await workload.acknowledgedBy(rig.primary, { count: 10 });
        await TROUBLES[name](() => delay(ms));
        if (rig.replaced) await workload.acknowledgedBy(rig.primary);
        await rig.restore();
      }
    } finally {
      await workload.stop();
    }
    expect(await workload.audit()).toEqual(CLEAN_AUDIT);
    const allowed = { plain: ['outcome_unknown'], session: ['outcome_unknown', 'transaction_lost'] };
    expect(workload.errors.filter(({ kind, error }) => !allowed[kind]?.includes(error.code))).toEqual([]);
    expect(workload.reads.length).toBeGreaterThan(rounds.length);
  },
);

it('has an audit that finds a lost and a repeated write', async () => {
  const workload = new Workload(rig, { writers: ['plain'] });
  const [lost, repeated] = await workload.acknowledgedBy(rig.primary, { count: 2 });
  await workload.stop();
  await rig.primary.server.query('update entries set tag = $1 where tag = $2', [repeated.tag, lost.tag]);
  expect(await workload.audit()).toEqual({ ...CLEAN_AUDIT, lost: [lost], repeated: [repeated] });
});
