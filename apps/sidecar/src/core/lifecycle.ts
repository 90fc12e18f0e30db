import { setTimeout as delay } from 'node:timers/promises';
import { Inject, Injectable } from '@nestjs/common';
import { Gateway } from '#query/gateway.js';
import { LiveSettings } from './live-settings.js';

const POLL_MS = 10;
// For the answers of cancelled calls, and for connections to a server that no longer answers.
const CLOSE_GRACE_MS = 2000;

/** Where the sidecar is in its life, and the steps from a request to stop to the last closed connection. */
@Injectable()
export class Lifecycle {
  state: 'starting' | 'serving' | 'stopping' = 'starting';
  /** Resolves once the databases have been let go. */
  readonly drained: Promise<void>;
  private markDrained!: () => void;
  private minDelayMs = Infinity;
  private maxDelayMs = Infinity;

  constructor(
    @Inject(LiveSettings) private readonly settings: LiveSettings,
    @Inject(Gateway) private readonly gateway: Gateway,
  ) {
    this.drained = new Promise((resolve) => (this.markDrained = resolve));
  }

  /** Resolves once every server has been tried, or a shutdown has made that pointless. */
  async start(): Promise<void> {
    const { datasources } = this.gateway;
    // Polled, since a reload can replace a datasource that has not been tried yet.
    while (datasources.admitting && !datasources.all.every(({ topology }) => topology.settled))
      await delay(POLL_MS);
    if (this.state === 'starting') this.state = 'serving';
  }

  /** Serves everything through the minimum delay, then open work until the maximum. */
  request(delays = this.settings.current.shutdown): void {
    this.minDelayMs = Math.min(this.minDelayMs, delays.minDelayMs);
    this.maxDelayMs = Math.min(this.maxDelayMs, delays.maxDelayMs);
    if (this.state === 'stopping') return;
    this.state = 'stopping';
    this.settings.log.info(delays, 'Shutting down');
    void this.drain().finally(this.markDrained);
  }

  /** For when the application is known to be done, so that there is no minimum to wait. */
  quit(): void {
    this.request({ ...this.settings.current.shutdown, minDelayMs: 0 });
  }

  /** Ctrl-C. A second one gives up on open work. */
  interrupt(): void {
    if (this.state === 'stopping') this.request({ minDelayMs: 0, maxDelayMs: 0 });
    else this.quit();
  }

  private async drain(): Promise<void> {
    const { gateway } = this;
    const since = performance.now();
    const before = (ms: number): boolean => performance.now() - since < ms;
    while (before(Math.min(this.minDelayMs, this.maxDelayMs))) await delay(POLL_MS);
    gateway.stopAdmitting();
    while (!gateway.isIdle && before(this.maxDelayMs)) await delay(POLL_MS);
    if (!gateway.isIdle) this.settings.log.warn('The maximum delay has passed, so open work is rolled back');
    const closed = this.settings.freeze().then(() => gateway.close());
    await Promise.race([closed, delay(CLOSE_GRACE_MS, undefined, { ref: false })]);
  }
}
