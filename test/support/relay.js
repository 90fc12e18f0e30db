// A TCP relay that stands in for the network between a sidecar and a server. It knows no protocol.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { freePort } from './conditions.js';

/** One client's connection and its twin to the server. */
class Link {
  /** Has lost bytes, and so can never carry any again. */
  dead = false;
  /** Called with the first bytes of the reply that is to be lost. */
  onReply;
  #relay;
  /** `{to, chunk, dueAt}` in order of arrival; no chunk stands for a close. */
  #queue = [];
  #timer;

  constructor(relay, client, server) {
    this.#relay = relay;
    this.client = client.setNoDelay();
    this.server = server.setNoDelay();
    client.on('data', (chunk) => {
      relay.inspect(this, chunk);
      this.#carry(server, chunk);
    });
    server.on('data', (chunk) => {
      this.onReply?.();
      this.#carry(client, chunk);
    });
    client.on('error', () => {}).on('close', () => this.#carry(server));
    server.on('error', () => {}).on('close', () => this.#carry(client));
  }

  get pending() {
    return this.#queue.length;
  }

  /** Closes both ends at once. */
  cut() {
    clearTimeout(this.#timer);
    this.#queue = [];
    this.client.destroy();
    this.server.destroy();
    this.#relay.links.delete(this);
  }

  flush() {
    clearTimeout(this.#timer);
    while (this.#queue.length > 0 && this.#relay.mode !== 'hold') {
      const { to, chunk, dueAt } = this.#queue[0];
      if (dueAt > Date.now()) {
        this.#timer = setTimeout(() => this.flush(), dueAt - Date.now());
        return;
      }
      this.#queue.shift();
      if (chunk) to.write(chunk);
      else to.end();
    }
    if (this.client.destroyed && this.server.destroyed) this.#relay.links.delete(this);
  }

  #carry(to, chunk) {
    if (this.#relay.mode === 'swallow') this.dead = true;
    if (this.dead) return;
    this.#queue.push({ to, chunk, dueAt: Date.now() + this.#relay.delayMs });
    this.flush();
  }
}

class Relay {
  mode = 'pass';
  delayMs = 0;
  links = new Set();
  /** When each connection arrived, by `Date.now()`. */
  arrivals = [];
  #traps = new Set();
  #listener = createServer((client) => {
    this.arrivals.push(Date.now());
    if (this.mode === 'reset') client.destroy();
    else this.links.add(new Link(this, client, connect(this.target.port, this.target.host)));
  });

  /** `target` may be replaced; open connections stay with the old one. */
  constructor(target, host, port) {
    Object.assign(this, { target, host, port, name: `${host}:${port}` });
  }

  /** How many chunks are being held or delayed. */
  get pending() {
    return [...this.links].reduce((sum, link) => sum + link.pending, 0);
  }

  /** Closes every open connection; new ones work. */
  cut() {
    for (const link of this.links) link.cut();
  }

  /** Closes every connection, and refuses new ones. */
  drop() {
    this.#listener.close();
    this.cut();
  }

  /** Closes every connection, and each new one as it arrives, as a load balancer with no backend does. */
  reset() {
    this.mode = 'reset';
    this.cut();
  }

  /** Makes everything late by `ms` in each direction. */
  delay(ms) {
    this.delayMs = ms;
  }

  /** Discards bytes and closes. A connection that has lost any stays silent for good, as behind a NAT. */
  swallow() {
    this.mode = 'swallow';
  }

  /** Delivers nothing until `recover`, and then everything, as TCP does after a partition. */
  hold() {
    this.mode = 'hold';
  }

  /**
   * Waits for a client to send bytes that match `pattern` (text or a RegExp), and from then on swallows
   * that one connection. `lose: 'request'` keeps those bytes from the server; `lose: 'reply'` lets the
   * server act on them and resolves when it answers. Resolves with the link, which can be `cut`.
   */
  swallowAt(pattern, { lose }) {
    const matches = (text) => (typeof pattern === 'string' ? text.includes(pattern) : pattern.test(text));
    return new Promise((resolve) => this.#traps.add({ matches, lose, resolve }));
  }

  /** Like `swallowAt`, but closes the connection at that point. */
  async cutAt(pattern, options) {
    (await this.swallowAt(pattern, options)).cut();
  }

  /** Ends every fault. The server now learns of the clients that gave up meanwhile. */
  async recover() {
    this.mode = 'pass';
    this.delayMs = 0;
    this.#traps.clear();
    for (const link of this.links) {
      if (link.dead && link.client.destroyed) link.cut();
      else link.flush();
    }
    if (!this.#listener.listening) await once(this.#listener.listen(this.port, this.host), 'listening');
  }

  stop() {
    this.drop();
  }

  inspect(link, chunk) {
    for (const trap of this.#traps) {
      if (link.dead || !trap.matches(chunk.toString('latin1'))) continue;
      this.#traps.delete(trap);
      const spring = () => {
        link.dead = true;
        trap.resolve(link);
      };
      if (trap.lose === 'request') spring();
      else link.onReply = spring;
      return;
    }
  }
}

/** Listens on loopback, and relays to `target`, a `{host, port}`. */
export async function startRelay(target, { host = '127.0.0.1', port } = {}) {
  const relay = new Relay(target, host, port ?? (await freePort()));
  await relay.recover();
  return relay;
}
