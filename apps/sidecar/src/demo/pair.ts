import type { PostgresServer } from './postgres/server.js';

/** Plays the database's operator, as Outrigger itself never promotes a server. Each step says what it did. */
export class Pair {
  /** After a promotion `other` is the old primary, until it rejoins. */
  constructor(
    private primary: PostgresServer,
    private other: PostgresServer,
  ) {}

  async stopPrimary(): Promise<string> {
    const { primary, other } = this;
    if (!primary.pid) throw new Error(`The primary, ${primary.name}, is already stopped.`);
    await primary.stop();
    const effect = other.isStandby ? `Reads go to ${other.name}, and writes wait` : 'Requests wait';
    return `Stopped the primary, ${primary.name}. ${effect}.`;
  }

  async promote(): Promise<string> {
    if (!this.other.isStandby) throw new Error('There is no standby to promote. Run rejoin first.');
    await this.other.promote();
    [this.primary, this.other] = [this.other, this.primary];
    const fenced = this.other.pid ? ` ${this.other.name} still runs, and is fenced.` : '';
    return `Promoted ${this.primary.name}. Writes go there now.${fenced}`;
  }

  async rejoin(): Promise<string> {
    const { primary, other } = this;
    if (!primary.pid) {
      await primary.start();
      return `Started the primary, ${primary.name}, again.`;
    }
    if (other.isStandby) throw new Error('Nothing to bring back: the primary and its standby both run.');
    await other.rejoin(primary);
    return `${other.name} is back, as the standby of ${primary.name}.`;
  }
}
