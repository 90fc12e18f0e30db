/** While sidecars with work outnumber connections, how long each may keep one. */
export const TURN_MS = 500;

/** For connecting to Redis, and for each of its answers. */
export const REDIS_TIMEOUT_MS = 2000;

export interface Timing {
  leaseMs: number;
  /** The interval between a sidecar's routine reports. */
  renewMs: number;
  /** How long a Redis that has lost its data only listens: time for every sidecar to reconnect and report. */
  settleMs: number;
}

export function timingFor(leaseMs: number): Timing {
  const renewMs = Math.min(1000, Math.ceil(leaseMs / 5));
  return { leaseMs, renewMs, settleMs: Math.ceil(renewMs * 2.5) };
}
