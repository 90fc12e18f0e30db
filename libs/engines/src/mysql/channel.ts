import { setTimeout as delay } from 'node:timers/promises';
import { ConnectionLostError, OutriggerError, unsent } from '#errors/errors.js';
import type { Canceller, Identity } from './cancel.js';
import type { Exchange } from './exchange.js';
import { Messages } from './messages.js';
import { cancelled } from './server-errors.js';
import type { Wire } from './wire.js';

const KILL_AGAIN_MS = 100;
const OUT_OF_REACH_MS = 3000;
const IDLE_MARGIN_MS = 2000;
const SCRIPT_MARGIN = 512;

/** Sends the steps of one operation at a time, and lets a cancel stop that operation and nothing else. */
export class Channel {
  private depth = 0;
  /** Nothing more of the running operation is sent, but for its cleaning up. */
  cancelled = false;
  /** A START TRANSACTION that was not waited for. Nothing that could commit by itself leaves until it has succeeded. */
  opening: Exchange | undefined;
  private running: Exchange | undefined;
  /** Steps at the start of `running` that a kill must not hit. */
  private guardSteps = 0;
  /** `running` is a script whose statements commit one by one. */
  private commitsSeveral = false;
  private killInFlight: Promise<void> | undefined;

  constructor(
    private readonly wire: Wire,
    private readonly limits: { maxPacket: number; idleMs: number },
    private readonly identity: Identity | undefined,
    private readonly canceller: Canceller,
  ) {}

  get isOpening(): boolean {
    const { opening } = this;
    return opening !== undefined && (!opening.finished || opening.error !== undefined);
  }

  /** The bytes that max_allowed_packet leaves in a script, beside the statements that begin or end a transaction. */
  get scriptRoom(): number {
    return this.limits.maxPacket - SCRIPT_MARGIN;
  }

  async confirmOpening(): Promise<void> {
    const { opening } = this;
    await opening?.done;
    if (opening?.error) unsent(opening.error);
  }

  /** Runs one operation of the connection. They can nest. */
  async operation<T>(work: () => Promise<T>): Promise<T> {
    this.depth++;
    try {
      return await work();
    } finally {
      if (--this.depth === 0) this.cancelled = false;
    }
  }

  /** Resolves with the finished exchange, failed or not. Rejects only if nothing was sent. */
  async exchange(messages: Messages, guardSteps = 0, commitsSeveral = false): Promise<Exchange> {
    if (
      this.isOpening &&
      !messages.needsTransaction &&
      messages.steps.some(({ answer }) => answer !== 'statement')
    )
      await this.confirmOpening();
    // The server ends an idle connection without a word, which would leave a write that crossed it in doubt.
    const { idleMs } = this.limits;
    const nearsTimeout = performance.now() - this.wire.sentAt > Math.max(idleMs / 2, idleMs - IDLE_MARGIN_MS);
    if (nearsTimeout && !(await this.wire.isAlive()))
      throw new ConnectionLostError('The server ended the idle connection', false);
    if (this.cancelled) throw cancelled();
    // The server would drop the connection.
    if (messages.largest >= this.limits.maxPacket) {
      throw new OutriggerError(
        'request_too_large',
        `The statement and its parameters exceed the server's max_allowed_packet of ${this.limits.maxPacket} bytes.`,
      );
    }
    const exchange = (this.running = this.wire.send(messages.request()));
    this.guardSteps = guardSteps;
    this.commitsSeveral = commitsSeveral;
    await exchange.done;
    this.running = undefined;
    if (this.killInFlight) await this.killInFlight;
    if (exchange.killed) {
      // On MySQL a kill that found the connection idle hits its next statement.
      await this.wire.send(new Messages().query('DO 0').request()).done;
    }
    return exchange;
  }

  /** For what must not be cancelled. Throws its error. */
  async run(messages: Messages): Promise<void> {
    const exchange = this.wire.send(messages.request());
    await exchange.done;
    if (exchange.error) throw exchange.error;
  }

  async cancel(): Promise<void> {
    if (this.depth === 0 || this.cancelled) return;
    this.cancelled = true;
    const target = this.running;
    if (!target) return;
    this.wire.unthrottle(target);
    this.stop(target).catch(() => {
      if (!target.finished) this.wire.break('A cancel request could not be sent');
    });
    await target.done;
    await this.killInFlight;
  }

  private async stop(target: Exchange): Promise<void> {
    if (!this.identity?.client) throw new Error('The server does not list the connection');
    await this.canceller.use(this.identity, async (kill) => {
      const giveUpAt = performance.now() + OUT_OF_REACH_MS;
      // The server forgets a kill that finds it between two commands, so one may not be enough.
      while (!target.finished) {
        if (!target.killed && performance.now() > giveUpAt) throw new Error('The statement is out of reach');
        if (target.answered >= this.guardSteps) {
          await (this.killInFlight = kill(this.commitsSeveral).then(
            (sent) => void (target.killed ||= sent),
            // One that is not confirmed could still arrive, so the connection can have no next operation.
            () => {
              target.killed = true;
              this.wire.break('A cancel request was not confirmed');
            },
          ));
          this.killInFlight = undefined;
        }
        await Promise.race([target.done, delay(KILL_AGAIN_MS)]);
      }
    });
  }
}
