// Runs work on a borrowed connection, and again for as long as `decide` says so.
import type { Result } from '#engines/contract.js';
import type { PooledConnection } from '#topology/pooled-connection.js';
import type { Access } from '#topology/router.js';
import type { AdmittedCall } from '../admission/call.js';
import { decide, isLoss, type RetryState, type RoutedAttempt, type RoutedWork } from '../once.js';
import { acquire } from './acquire.js';
import { sharedReadsOf, type Shareable } from './shared-reads.js';

/** What `runRouted` runs: the facts that `decide` needs, and the code of one attempt. */
export interface Work<T> extends RoutedWork {
  /** A position that a secondary must have reached. */
  readonly after?: string;
  /** Set for a read that may share a write with others, and gives the answer for a result from there. */
  readonly shareable?: Shareable & { answer(result: Result, from: PooledConnection): T };
  run(pooled: PooledConnection, attempt: CurrentAttempt): Promise<T>;
}

/** What work sees of the attempt that it runs in. */
export interface CurrentAttempt {
  /** The work must run so that it cannot write. */
  readonly readOnly: boolean;
  /** Why an earlier attempt may have committed. Keyed work clears it once the ledger shows that none did. */
  inDoubt: Error | undefined;
}

/** Not async, so that a read in a long queue keeps no suspended function alive. */
export function runRouted<T>(call: AdmittedCall, work: Work<T>): Promise<T> {
  const retries = new RetryLoop(call, work);
  const { shareable } = work;
  if (!shareable) return runAlone(call, work, retries, undefined);
  const shared = sharedReadsOf(call.datasource);
  const gathered = shared.gather(call, shareable, retries.route);
  const idle = gathered ? undefined : retries.takeIdleConnection();
  const turn = gathered ?? (idle ? undefined : shared.wait(call, shareable, retries.route));
  if (!turn) return runAlone(call, work, retries, idle);
  return turn.then(({ result, from, refusal, pooled }) => {
    if (refusal) retries.giveUp(refusal);
    return result ? shareable.answer(result, from!) : runAlone(call, work, retries, pooled);
  });
}

/** `pooled` is a connection that it has been lent already. */
async function runAlone<T>(
  call: AdmittedCall,
  work: Work<T>,
  retries: RetryLoop,
  pooled: PooledConnection | undefined,
): Promise<T> {
  for (; ; pooled = undefined) {
    pooled ??= retries.takeIdleConnection() ?? (await retries.waitForConnection());
    retries.begin(pooled);
    let failure: unknown;
    try {
      call.throwIfAborted();
      return await work.run(pooled, retries);
    } catch (error) {
      failure = error;
    } finally {
      call.detach();
      pooled.release();
    }
    await retries.prepareRerunOrThrow(failure, pooled);
  }
}

/** The state of one piece of work between its attempts. It gathers the facts for `decide`, and obeys it. */
class RetryLoop implements RetryState, CurrentAttempt {
  route: Access;
  forceReadOnly: boolean;
  reruns: number;
  losses = 0;
  inDoubt: Error | undefined;
  readOnly = false;

  constructor(
    private readonly call: AdmittedCall,
    private readonly work: Work<unknown>,
  ) {
    this.forceReadOnly = work.access === 'read' || call.readOnlyCaller;
    // A secondary would only refuse it.
    const needsPrimary = !this.forceReadOnly && (work.effect === 'write' || work.keyed);
    this.route = needsPrimary ? 'write' : work.access;
    this.reruns = call.reruns;
  }

  takeIdleConnection(): PooledConnection | undefined {
    const pooled = this.call.datasource.topology.router.tryAcquire(this.route, this.work.after);
    if (pooled) this.call.acquireMs ??= 0;
    return pooled;
  }

  waitForConnection(): Promise<PooledConnection> {
    return acquire(this.call, this.route, this.work.after).catch((error) => this.giveUp(error));
  }

  /** For when no connection is to be had. */
  giveUp(refusal: unknown): never {
    const verdict = decide(this.attemptOn('none'), refusal);
    throw verdict.action === 'fail' ? verdict.error : refusal;
  }

  begin(pooled: PooledConnection): void {
    this.readOnly = this.forceReadOnly || pooled.server !== this.call.datasource.topology.primary;
    if (this.work.keyed) pooled.use = 'keyed';
    else if (this.readOnly || this.work.effect === 'read') pooled.use = 'read';
    this.call.attach(pooled);
  }

  async prepareRerunOrThrow(failure: unknown, pooled: PooledConnection): Promise<void> {
    // After a second loss its idle neighbours may be just as dead, as behind a firewall that forgot them all.
    if (isLoss(failure) && this.losses > 0 && !this.call.aborted) pooled.server.pool.retire();
    const attempt = this.attemptOn(pooled.probe.role);
    let verdict = decide(attempt, failure);
    while (verdict.action === 'probe')
      verdict = decide({ ...attempt, primaryChanged: await this.hasPrimaryChanged(pooled) }, failure);
    if (verdict.action === 'fail') throw verdict.error;
    Object.assign(this, verdict.state);
    this.call.reruns = this.reruns;
  }

  private attemptOn(server: RoutedAttempt['server']): RoutedAttempt {
    const { access, effect, keyed, started, resendable } = this.work;
    const { route, forceReadOnly, reruns, losses, inDoubt, readOnly } = this;
    const work = { access, effect, keyed, started, resendable };
    const state = { route, forceReadOnly, reruns, losses, inDoubt };
    return { kind: 'routed', ...work, ...state, server, readOnly, aborted: this.call.aborted };
  }

  private async hasPrimaryChanged(pooled: PooledConnection): Promise<boolean> {
    const { call } = this;
    const { topology } = call.datasource;
    topology.requestProbes();
    pooled.server.monitor.renew();
    await new Promise<unknown>((resolve) => {
      call.onAbort = resolve;
      void pooled.server.monitor.recheck().then(resolve);
    });
    call.onAbort = undefined;
    return pooled.server !== topology.primary || pooled.isRetired;
  }
}
