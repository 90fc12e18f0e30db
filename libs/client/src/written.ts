import type { Origin } from './types.js';

// The sidecar's position for "what only the primary is known to have".
const LATEST = 'latest';

/** A position that covers all that one client has written. Positions are opaque, so none are compared. */
export class Written {
  position: string | undefined;
  /** How many writes have ended. An answer's position covers those that ended before its request began. */
  count = 0;

  /** Whether a read should ask for a position, which frees later ones from the primary. */
  get isVague(): boolean {
    return this.position === LATEST;
  }

  /** `began` is `count` as the request began. With no `origin`, nothing tells how far it wrote. */
  ended(began: number, mayWrite: boolean, origin?: Origin): void {
    if (origin?.server.role === 'secondary') return;
    if (origin?.position !== undefined && began === this.count) this.position = origin.position;
    else if (mayWrite) this.position = LATEST;
    if (mayWrite) this.count++;
  }
}
