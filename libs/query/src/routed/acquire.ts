// Gets a connection from the router for a call.
import { isolationLevelsOf, type Isolation } from '#engines/contract.js';
import { invalidRequest, OutriggerError, unsupported } from '#errors/errors.js';
import type { PooledConnection } from '#topology/pooled-connection.js';
import { LATEST, type Access, type Borrower } from '#topology/router.js';
import type { AdmittedCall } from '../admission/call.js';
import { mayNotWrite } from '../admission/caller.js';

/** Waits for a connection, and counts the wait. */
export function acquire(
  call: AdmittedCall,
  access: Access,
  after: string | undefined,
  kind?: string,
): Promise<PooledConnection> {
  return new Promise((resolve, reject) => requestConnection({ resolve, reject }, call, access, after, kind));
}

/** As `acquire`, with no promise. */
export function requestConnection(
  borrower: Borrower,
  call: AdmittedCall,
  access: Access,
  after: string | undefined,
  kind?: string,
): void {
  const wait = new Wait(borrower, call, access, after, kind);
  call.datasource.topology.router.request(wait, access, after, call, kind);
}

/** One call's wait at the router of one datasource. */
class Wait implements Borrower {
  private readonly since = performance.now();

  constructor(
    private readonly borrower: Borrower,
    private readonly call: AdmittedCall,
    private readonly access: Access,
    private readonly after: string | undefined,
    private readonly kind: string | undefined,
  ) {}

  resolve(pooled: PooledConnection): void {
    this.count();
    this.borrower.resolve(pooled);
  }

  reject(error: Error): void {
    this.count();
    const { borrower, call } = this;
    const { successor } = call.datasource;
    // A reload has replaced the datasource under a request that was still waiting.
    const closed = error instanceof OutriggerError && error.code === 'shutting_down';
    if (!closed || call.aborted || !successor) return borrower.reject(error);
    call.datasource = successor;
    requestConnection(borrower, call, this.access, this.after, this.kind);
  }

  private count(): void {
    this.call.acquireMs = (this.call.acquireMs ?? 0) + performance.now() - this.since;
  }
}

/** Checks the routing fields of a request against the engine and the caller's scope. */
export function checkRouting(
  call: AdmittedCall,
  request: { access?: Access; after?: string; returnPosition?: boolean; isolation?: Isolation },
): void {
  const { engine } = call.datasource;
  if (request.isolation && !isolationLevelsOf(engine).includes(request.isolation))
    throw unsupported(engine.name, `the isolation level ${request.isolation}`);
  if (request.access === 'write' && call.readOnlyCaller) throw mayNotWrite();
  if (request.after === undefined && !request.returnPosition) return;
  const { positions, name } = engine;
  if (!positions) throw unsupported(name, 'returnPosition and after');
  if (request.after !== undefined && request.after !== LATEST && !positions.isValid(request.after)) {
    throw invalidRequest('The field after must be a position that this datasource has returned.');
  }
}
