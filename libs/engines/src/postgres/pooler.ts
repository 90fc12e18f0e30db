// A pooler between Outrigger and the server. In session mode it is harmless. In transaction mode one connection's
// settings, prepared statements and scrub would reach the backends of others.
import { setTimeout as delay } from 'node:timers/promises';
import { ConnectError } from '#errors/errors.js';
import type { Querier } from './session-settings.js';

/** A second connection to the same pooler, which has only logged in. */
export interface Witness extends Querier {
  close(): Promise<void>;
}

// With its server's start, since a balancer can lead to two servers with the same process ids.
const BACKEND = `select pg_catalog.concat(pg_catalog.pg_backend_pid(), ' ',
  pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time())) as backend`;

const TURNS = 5;
/** The part of a login's remaining time that may go into waiting for a witness and taking turns with it. */
const SHARE_OF_TIME = 1 / 3;
/** How long a witness may wait for a backend. A full pooler in session mode gives it none. */
const BACKEND_WAIT_MS = 250;
/** How long a witness's finding holds for further connections. */
const FINDING_MS = 60_000;

/** Tells the mode of the pooler at one address. */
export class PoolerCheck {
  private finding: { at: number; failure: Promise<unknown> } | undefined;

  /**
   * Rejects if the pooler lends its backends by the transaction. `connection` has only logged in, and must be
   * ready by `deadline`, which is as `Date.now()`.
   */
  async refuseTransactionMode(
    connection: Querier,
    logInWitness: () => Promise<Witness>,
    deadline: number,
  ): Promise<void> {
    const own = await backendOf(connection);
    const until = Date.now() + (deadline - Date.now()) * SHARE_OF_TIME;
    while (this.finding && performance.now() - this.finding.at < FINDING_MS) {
      const failure = await within(until - Date.now(), this.finding.failure);
      if (failure instanceof ConnectError) throw failure;
      // The loss of the connection that was finding out says nothing about this one.
      if (failure) continue;
      if ((await backendOf(connection)) !== own) throw refusal();
      return;
    }
    const made = compareWithWitness(connection, own, logInWitness, until);
    const forget = (error: unknown): unknown => ((this.finding = undefined), error);
    this.finding = { at: performance.now(), failure: made.then(() => undefined, forget) };
    await made;
  }
}

/**
 * The two take turns. In transaction mode the witness gets the backend that has just been given up, unless
 * another client was quicker or the pooler goes round. Then one of the two sees its backend change.
 */
async function compareWithWitness(
  connection: Querier,
  own: string,
  logIn: () => Promise<Witness>,
  until: number,
): Promise<void> {
  const loggingIn = logIn().catch(() => undefined);
  try {
    const witness = await within(until - Date.now(), loggingIn);
    let other: string | undefined;
    for (let turn = 0; turn < TURNS; turn++) {
      if ((await backendOf(connection)) !== own) throw refusal();
      const asked = witness && backendOf(witness).catch(() => undefined);
      let seen = asked && (await within(Math.min(BACKEND_WAIT_MS, until - Date.now()), asked));
      if ((await backendOf(connection)) !== own) throw refusal();
      // In a queue for backends, the witness has had its turn by now.
      seen ??= asked && (await within(0, asked));
      if (seen === undefined) return;
      if (seen === own || seen !== (other ??= seen)) throw refusal();
      if (Date.now() >= until) return;
    }
  } finally {
    void loggingIn.then((witness) => witness?.close());
  }
}

export async function backendPid(connection: Querier): Promise<number> {
  return (await connection.query<{ pid: number }>('select pg_catalog.pg_backend_pid() as pid'))[0]!.pid;
}

/** An expression that fails on any other backend. */
export function onlyOnBackend(pid: number): string {
  return `1 / (pg_catalog.pg_backend_pid() = ${pid})::pg_catalog.int4`;
}

async function backendOf(connection: Querier): Promise<string> {
  return (await connection.query<{ backend: string }>(BACKEND))[0]!.backend;
}

function within<T>(ms: number, promise: Promise<T>): Promise<T | undefined> {
  return Promise.race([promise, delay(Math.max(0, ms), undefined, { ref: false })]);
}

function refusal(): ConnectError {
  return new ConnectError(
    'The address leads to a pooler in transaction mode, such as PgBouncer with pool_mode = transaction. ' +
      'Connect to the database itself, or to a pooler in session mode',
    'rejected',
  );
}
