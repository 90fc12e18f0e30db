// A sidecar with one working connection, behind a relay that counts that connection's round trips.
import { setTimeout as delay } from 'node:timers/promises';
import { until } from '../support/conditions.js';
import { startRelay } from '../support/relay.js';
import { startSidecar } from '../support/sidecar.js';

/** `urlFor` gives the datasource's URL for the relay. */
export async function startCounted(server, urlFor, env) {
  const relay = await startRelay(server);
  const seen = new Map();
  const inspect = relay.inspect.bind(relay);
  relay.inspect = (link, chunk) => {
    if (!seen.has(link)) {
      const state = { answered: true, trips: 0, text: '' };
      seen.set(link, state);
      link.server.on('data', () => (state.answered = true));
    }
    const state = seen.get(link);
    if (state.answered) state.trips++;
    state.answered = false;
    state.text += chunk.toString('latin1');
    inspect(link, chunk);
  };
  const sidecar = await startSidecar({
    url: urlFor(relay),
    env: { OUTRIGGER_IDEMPOTENCY: 'true', OUTRIGGER_POOL_MAX: '1', ...env },
  });
  const isIdle = async () => (await sidecar.status()).servers[0].pool.idle === 1;

  /** The round trips of the connection that carried `marker`, scrub included unless a session `holds` it. */
  async function count(marker, work, { holds = false } = {}) {
    if (!holds) await until(isIdle);
    for (const state of seen.values()) Object.assign(state, { trips: 0, text: '' });
    const { status, text } = await work();
    if (status !== 200) throw new Error(text);
    if (!holds) await until(isIdle);
    return [...seen.values()].find((state) => state.text.includes(marker)).trips;
  }

  return {
    sidecar,
    relay,
    count,
    /** Of work that has run before. The least of two, since the ledger's purge can come between. */
    async warm(marker, work) {
      await count(marker, work);
      return Math.min(await count(marker, work), await count(marker, work));
    },
    /** Sends a batch on a connection that has been idle for a while, and that turns out to have been dropped. */
    async batchAfterSilentDrop(statements) {
      await sidecar.rows('select 1');
      await delay(2100);
      const dropped = relay.cutAt(/BEGIN|START TRANSACTION/, { lose: 'request' });
      const [answer] = await Promise.all([sidecar.post('/v1/batch', { statements }), dropped]);
      return answer;
    },
    async stop() {
      await sidecar.stop();
      relay.stop();
    },
  };
}
