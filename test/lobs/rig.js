// One pair of servers, and two sidecars that know nothing of each other.
import { once } from 'node:events';
import { request } from 'node:http';
import { afterAll, afterEach, beforeAll, expect } from 'vitest';
import { until } from '../support/conditions.js';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';

export const BYTES = { 'content-type': 'application/octet-stream' };

export function lobRig() {
  const cleanups = [];
  const rig = {
    /** `roomy` has many sessions; `tight` has a pool of 3, of which 2 can be pinned. */
    roomy: undefined,
    tight: undefined,
    postgres: undefined,

    async create(bytes) {
      const { status, body, text } = await rig.roomy.post('/v1/lobs', Buffer.from(bytes), BYTES);
      expect(status, text).toBe(200);
      return `/v1/lobs/${body.lob}`;
    },

    /** Closed after the test. */
    async session(sidecar, options = {}) {
      const { session } = (await sidecar.post('/v1/sessions', options)).body;
      const close = () => sidecar.delete(`/v1/sessions/${session}`);
      cleanups.push(close);
      const outcome = ({ status, body }) => (status === 200 ? 'ok' : body.code);
      return {
        id: session,
        close,
        post: (action, body = {}) => sidecar.post(`/v1/sessions/${session}/${action}`, body),
        lock: (lob, offset, length, mode = 'exclusive', timeoutMs = 0) =>
          sidecar.post(`${lob}/lock`, { session, offset, length, mode, timeoutMs }).then(outcome),
        unlock: (lob, offset, length, rest) =>
          sidecar.post(`${lob}/unlock`, { session, offset, length, ...rest }).then(outcome),
        write: (lob, offset, bytes) =>
          sidecar.put(`${lob}?session=${session}&offset=${offset}`, bytes, BYTES).then(outcome),
      };
    },

    /** A request whose body the test writes, and whose answer it reads, at its own pace. */
    begin(sidecar, method, path, headers) {
      const outgoing = request(sidecar.httpUrl + path, { method, headers, agent: false });
      outgoing.on('error', () => undefined).flushHeaders();
      const response = once(outgoing, 'response').then(([incoming]) => incoming.on('error', () => undefined));
      response.catch(() => undefined);
      cleanups.unshift(() => outgoing.destroy());
      return {
        outgoing,
        response,
        json: async () => JSON.parse(Buffer.concat(await (await response).toArray())),
      };
    },

    count: async (from) => (await rig.postgres.primary.query(`select count(*)::int as n from ${from}`))[0].n,
    untilCount: (from, n) => until(async () => (await rig.count(from)) === n),
  };

  beforeAll(async () => {
    rig.postgres = await startPostgres({ standbys: 1, settings: { deadlock_timeout: '100ms' } });
    const url = rig.postgres.url({ user: 'app' });
    const yaml = 'datasources: { default: { pool: { max: 3 }, sessions: { max: 2 } } }';
    await Promise.all([
      startSidecar({ url }).then((sidecar) => (rig.roomy = sidecar)),
      startSidecar({ url, yaml }).then((sidecar) => (rig.tight = sidecar)),
    ]);
  });
  afterEach(async () => {
    for (const cleanup of cleanups.splice(0)) await cleanup();
  });
  afterAll(async () => {
    await Promise.all([rig.roomy?.stop(), rig.tight?.stop()]);
    await rig.postgres?.stop();
  });
  return rig;
}
