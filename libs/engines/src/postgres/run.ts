import { Exchange } from './exchange.js';
import { BEGIN_READ_ONLY, SCRATCH, type Messages, type WireValue } from './messages.js';
import type { Output } from './output.js';
import type { Sentinel } from './sentinels.js';
import type { Plan } from './statements.js';

/** Where the server refused a statement. Before `execute`, nothing of it has run. */
export type Stage = 'prelude' | 'statement' | 'sentinel' | 'execute';

/** One try at a statement, behind the checks that its plan calls for. */
export class Run extends Exchange {
  private readonly sentinels: readonly Sentinel[];
  private readonly sentAt: number;

  /** With `beginsReadOnly`, it opens a read-only transaction first. */
  constructor(
    private readonly plan: Plan,
    private readonly output: Output,
    private readonly beginsReadOnly: boolean,
  ) {
    const now = performance.now();
    const sentinels = plan.sentinels?.filter((sentinel) => sentinel.isDue(now)) ?? [];
    super([...Array<undefined>(Number(beginsReadOnly) + sentinels.length), output]);
    this.sentinels = sentinels;
    this.sentAt = now;
  }

  get stage(): Stage {
    const { plan, bound, executed, steps } = this;
    if (this.prelude) return 'prelude';
    if (executed >= steps.length - 1 && bound >= steps.length) return 'execute';
    // A text has been parsed before, so a Parse that fails in front of a sentinel is DDL's doing too.
    const inSentinel = plan.name ? bound > Number(this.beginsReadOnly) : !this.output.paramTypeIds;
    return inSentinel && this.sentinels.length > 0 ? 'sentinel' : 'statement';
  }

  appendTo(messages: Messages, sql: string, values: readonly WireValue[], rowLimit: number): Messages {
    const { name, typeIds, guardTypeIds } = this.plan;
    if (this.beginsReadOnly) messages.bytes(BEGIN_READ_ONLY);
    if (guardTypeIds) messages.parseScratch(sql, guardTypeIds);
    if (name) messages.bind(name, values);
    else messages.parseScratch(sql, typeIds);
    for (const { bytes } of this.sentinels) messages.bytes(bytes);
    if (!name) messages.describeStatement(SCRATCH).bind(SCRATCH, values);
    return messages.execute(rowLimit).sync();
  }

  override ready(): void {
    if (!this.error) for (const sentinel of this.sentinels) sentinel.passed(this.sentAt);
    if (this.plan.sentinels && this.stage === 'execute') this.plan.isConfirmed = true;
    super.ready();
  }
}
