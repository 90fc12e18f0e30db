/** Doubles from `baseMs` up to `maxMs`, less up to half at random so that many processes do not move in step. */
export function backoffMs(failures: number, baseMs: number, maxMs: number): number {
  return Math.min(maxMs, baseMs * 2 ** (failures - 1)) * (1 - Math.random() / 2);
}
