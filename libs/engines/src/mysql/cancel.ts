import type { Handshake } from './handshake.js';
import { ask } from './session.js';
import { Wire } from './wire.js';

/** A connection as the server knows it. */
export interface Identity {
  id: string;
  /** Its server, and the address that it came from. */
  origin: string;
}

export async function identify(wire: Wire, id = 'connection_id()'): Promise<Identity | undefined> {
  const sql = `select concat(id) as id, concat_ws(' ', @@hostname, @@port, @@server_id, host) as origin
    from information_schema.processlist where id = ${id}`;
  return (await ask<Identity>(wire, sql))[0];
}

const ANSWER_TIMEOUT_MS = 3000;

/** Stops statements from a second connection, which is open only while needed and shared by all who need it. */
export class Canceller {
  private shared: { wire: Promise<Wire>; users: number } | undefined;

  constructor(private readonly login: () => Promise<Handshake>) {}

  /** `kill` resolves once the server has flagged the victim, and rejects if that is not known. */
  async use(victim: Identity, work: (kill: () => Promise<unknown>) => Promise<void>): Promise<void> {
    const shared = (this.shared ??= {
      wire: this.login().then((handshake) => new Wire(handshake)),
      users: 0,
    });
    const retire = (): void => {
      if (this.shared === shared) this.shared = undefined;
    };
    shared.users++;
    try {
      const wire = await shared.wire;
      void wire.ended.then(retire);
      // Behind a load balancer, or after a restart, the same number is someone else's.
      const found = await wire.within(ANSWER_TIMEOUT_MS, identify(wire, victim.id));
      if (found?.origin !== victim.origin) throw new Error('The server does not know the connection');
      await work(() => wire.within(ANSWER_TIMEOUT_MS, ask(wire, `KILL QUERY ${victim.id}`)));
    } finally {
      if (--shared.users === 0) {
        retire();
        shared.wire.then((wire) => wire.end()).catch(() => undefined);
      }
    }
  }
}
