import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { ConnectError } from '#errors/errors.js';
import { paced } from '#memory/pace.js';
import { INSTALL_JAVA, type Command } from './command.js';
import { encodeFrame, encodeFrameInSteps, FrameReader, isLong } from './frames.js';
import type { Frame, Request } from './protocol.js';

/** One connection's end of the pipe. */
export interface Listener {
  /** Whether someone still uses the connection. */
  readonly live: boolean;
  /** Whether the connection was ever made. */
  readonly opened: boolean;
  /** The server carries on with a statement whose client has gone, so ending the process would free nothing. */
  readonly outwaitsStatements: boolean;
  receive(frame: Frame): void;
  processEnded(reason: string): void;
}

// Counted in ticks and not by the clock, so that a pause of the sidecar itself condemns nothing.
const TICK_MS = 1000;
const SILENT_TICKS = 5;
const STARTING_TICKS = 60;
const STUCK_TICKS = 10;
const MAX_STUCK_CONNECTS = 16;
const STDERR_KEPT = 2000;

/** A bridge process. It is killed when it stops answering, or when a driver will not let a connection go. */
export class Jvm {
  /** Rejects with a ConnectError if it does not start. */
  readonly ready: Promise<void>;
  readonly exited: Promise<void>;
  ended = false;
  private readonly child: ChildProcessWithoutNullStreams;
  private readonly listeners = new Map<number, Listener>();
  /** For each connection that was given up: the ticks since. */
  private readonly stuckTicks = new WeakMap<Listener, number>();
  /** For each channel whose long request is being encoded: what was sent on it since, such as a cancel. */
  private readonly behind = new Map<number, Buffer[]>();
  private readonly timer = setInterval(() => this.tick(), TICK_MS).unref();
  private started = false;
  private silentTicks = 0;
  private lastChannel = 0;
  private startupOutput = '';
  private onStarted!: () => void;
  private onStartFailed!: (error: Error) => void;

  constructor({ file, args }: Command) {
    this.ready = new Promise((resolve, reject) => ([this.onStarted, this.onStartFailed] = [resolve, reject]));
    // Nobody awaits it if this constructor throws, as it does when no file descriptor is left.
    this.ready.catch(() => undefined);
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^OUTRIGGER_/.test(name)));
    // In a group of its own, it misses the Ctrl-C that makes the sidecar drain. It ends when its input does.
    this.child = spawn(file, args, { env, detached: true, windowsHide: true });
    this.exited = new Promise((resolve) => this.child.once('close', () => resolve()));
    this.child.on('error', (error) => this.kill(`Java could not be started: ${error.message}`));
    this.child.on('close', (code, signal) =>
      this.kill(`The JDBC bridge ended with ${signal ?? `status ${code}`}`),
    );
    this.child.stdin.on('error', () => undefined);
    // Later output is dropped: a driver's log can hold passwords and parameter values.
    this.child.stderr.on('data', (chunk: Buffer) => this.noteStartup(chunk));
    const reader = new FrameReader((channel, frame) => this.receive(channel, frame));
    this.child.stdout.on('data', (chunk: Buffer) => {
      this.silentTicks = 0;
      try {
        if (!this.ended) reader.push(chunk);
      } catch {
        this.noteStartup(chunk);
        this.kill('The JDBC bridge wrote text to its standard output, where no Java option may log');
      }
    });
  }

  attach(listener: Listener): number {
    this.listeners.set(++this.lastChannel, listener);
    return this.lastChannel;
  }

  send(channel: number, request: Request, payload?: Buffer): void {
    const behind = this.behind.get(channel);
    if (behind) behind.push(encodeFrame(channel, request, payload));
    else if (isLong(request)) void this.sendInSteps(channel, request, payload);
    else if (!this.ended) this.child.stdin.write(encodeFrame(channel, request, payload));
  }

  kill(reason: string): void {
    if (this.ended) return;
    this.ended = true;
    clearInterval(this.timer);
    this.child.kill('SIGKILL');
    if (!this.started) {
      const output = this.startupOutput.trim().replace(/\s+/g, ' ');
      const advice = output ? `It said: ${output}` : '';
      this.onStartFailed(new ConnectError(`${reason}. ${INSTALL_JAVA} ${advice}`.trim(), 'rejected'));
    }
    for (const listener of this.listeners.values()) listener.processEnded(reason);
    this.listeners.clear();
  }

  private async sendInSteps(channel: number, request: Request, payload: Buffer | undefined): Promise<void> {
    const behind: Buffer[] = [];
    this.behind.set(channel, behind);
    const pieces = await paced(encodeFrameInSteps(channel, request, payload));
    this.behind.delete(channel);
    // Its caller has been told of the loss by now, so it must not run any more.
    const isWanted = this.listeners.get(channel)?.live === true;
    if (!this.ended)
      for (const bytes of isWanted ? [...pieces, ...behind] : behind) this.child.stdin.write(bytes);
  }

  private receive(channel: number, frame: Frame): void {
    if (!this.started) {
      this.started = true;
      this.onStarted();
    }
    const listener = this.listeners.get(channel);
    if (frame.type === 'closed') this.listeners.delete(channel);
    listener?.receive(frame);
  }

  private noteStartup(chunk: Buffer): void {
    if (!this.started) this.startupOutput = (this.startupOutput + chunk.toString()).slice(0, STDERR_KEPT);
  }

  private tick(): void {
    if (++this.silentTicks > (this.started ? SILENT_TICKS : STARTING_TICKS)) {
      return this.kill('The JDBC bridge stopped answering');
    }
    if (this.started) this.send(0, { op: 'ping' });

    const all = [...this.listeners.values()];
    const stuck = all.filter((listener) => {
      if (listener.live) return false;
      const ticks = (this.stuckTicks.get(listener) ?? 0) + 1;
      this.stuckTicks.set(listener, ticks);
      return ticks > STUCK_TICKS;
    });
    // A stuck connection may hold locks. A stuck connect holds only a thread, which is not worth others' work.
    const inUse = all.some((listener) => listener.live && listener.opened);
    const holdsLocks = stuck.some((listener) => listener.opened && !listener.outwaitsStatements);
    if (holdsLocks || stuck.length > (inUse ? MAX_STUCK_CONNECTS : 0)) {
      this.kill('The JDBC driver would not let go of a connection, so its process was ended');
    }
  }
}
