import type { Connection } from '#engines/contract.js';
import type { Positions } from '#engines/features.js';
import type { Server } from './server.js';

const MAX_SAMPLES = 2048;

/**
 * Measures lag as the time since the primary was first seen at a position that a secondary still lacks.
 * An idle primary has no such position, and the servers' clocks play no part.
 */
export class LagMeter {
  private samples: { position: string; seenAt: number }[] = [];
  private sampled: Server | undefined;

  constructor(private readonly positions: Positions<Connection> | undefined) {}

  sample(primary: Server): void {
    const { position } = primary.probe!;
    if (primary !== this.sampled) this.samples = [];
    this.sampled = primary;
    if (position === undefined || position === this.samples.at(-1)?.position) return;
    this.samples.push({ position, seenAt: performance.now() });
    if (this.samples.length > MAX_SAMPLES) this.samples.shift();
  }

  /** Undefined where nothing tells. */
  measure(secondary: Server): number | undefined {
    const { position, lagMs } = secondary.probe!;
    const { positions, samples } = this;
    if (!positions || position === undefined || samples.length === 0) {
      return this.sampled?.probe?.secondaryLagMs?.[secondary.name] ?? lagMs;
    }
    const firstMissing = samples.findLastIndex((sample) => positions.reached(position, sample.position)) + 1;
    if (firstMissing === samples.length) return 0;
    const measured = Math.max(0, Math.round(secondary.probedAt - samples[firstMissing]!.seenAt));
    // It fell behind before the samples begin, so only it knows when.
    return firstMissing === 0 ? Math.max(measured, lagMs ?? 0) : measured;
  }
}
