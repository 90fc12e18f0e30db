import { createClient } from 'outrigger-sidecar/client';

/**
 * A client whose requests are recorded in `sent`. `faults` holds functions, each of which takes over the
 * next request that it matches. They fake the network between the client and a real sidecar.
 */
export function watchedClient(options) {
  const sent = [];
  const faults = [];
  const db = createClient({
    ...options,
    fetch(url, init) {
      const { pathname } = new URL(url);
      if (pathname !== '/v1/status')
        sent.push({
          path: pathname,
          key: init.headers['idempotency-key'],
          body: init.body && JSON.parse(init.body),
        });
      const pass = () => fetch(url, init);
      return faults[0] && pathname.endsWith(faults[0].on) ? faults.shift().does(pass) : pass();
    },
  });
  return { db, sent, faults };
}

/** The request runs, and its answer is lost. */
export function loseAnswer(on) {
  return {
    on,
    async does(pass) {
      await (await pass()).text();
      throw new TypeError('fetch failed', { cause: { code: 'ECONNRESET' } });
    },
  };
}

export function answerWith(on, status, body) {
  return { on, does: () => Response.json(body, { status }) };
}
