import { setTimeout as delay } from 'node:timers/promises';

/** Keeps a burst of wake-ups from becoming a burst of calls. */
const MIN_GAP_MS = 5;

/** Runs a task over and over, never twice at once. The task returns the pause before its next run. */
export class Repeater {
  private timer: NodeJS.Timeout | undefined;
  private running: Promise<void> = Promise.resolve();
  private queued: Promise<void> | undefined;
  private stopped = false;

  constructor(private readonly task: () => Promise<number>) {}

  /** Resolves when a run that began after this call has ended. */
  soon(): Promise<void> {
    this.queued ??= this.running.then(() => {
      this.queued = undefined;
      const run = this.run();
      this.running = run.then(() => delay(MIN_GAP_MS));
      return run;
    });
    return this.queued;
  }

  stop(): Promise<void> {
    this.stopped = true;
    clearTimeout(this.timer);
    return this.running;
  }

  private async run(): Promise<void> {
    clearTimeout(this.timer);
    if (this.stopped) return;
    const pauseMs = await this.task();
    if (this.stopped) return;
    // The jitter keeps sidecars that started together from calling together.
    this.timer = setTimeout(() => void this.soon(), pauseMs * (1 - Math.random() / 10)).unref();
  }
}
