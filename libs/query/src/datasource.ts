import type { DatasourceSettings, Limits } from '#config/settings.js';
import type { Engine, EngineFactory } from '#engines/contract.js';
import type { Logger } from '#telemetry/log.js';
import { Topology } from '#topology/topology.js';
import { Ledger } from './ledger/ledger.js';
import { LedgerUpkeep } from './ledger/upkeep.js';
import { Pins } from './pins.js';
import { withSecondLogin } from './second-login.js';
import type { EndReason } from './sessions/session.js';
import { Templates, type ProfileStatement } from './statements.js';

/** One database, and everything that requests to it share. */
export class Datasource {
  readonly name: string;
  readonly engine: Engine;
  readonly topology: Topology;
  readonly templates: Templates;
  readonly ledger = new Ledger(this);
  readonly pins = new Pins(this);
  readonly sessionsEnded: Record<EndReason, number> = {
    closed: 0,
    idle: 0,
    lifetime: 0,
    lost: 0,
    shutdown: 0,
  };
  profiles: ReadonlyMap<string, ProfileStatement> = new Map();
  /** What a reload has put in its place, if that speaks the same SQL. Waiting requests move there. */
  successor: Datasource | undefined;
  /** Gives rotated credentials the chance to be applied. */
  onLoginRefused: (() => Promise<unknown>) | undefined;
  private readonly upkeep: LedgerUpkeep;

  constructor(
    public settings: DatasourceSettings,
    public limits: Limits,
    createEngine: EngineFactory,
    parentLog: Logger,
  ) {
    const log = parentLog.child({ datasource: settings.name });
    this.name = settings.name;
    const engine = createEngine(() => this.settings.connection);
    this.engine = { ...engine, driverFor: (server) => withSecondLogin(engine.driverFor(server), this) };
    this.topology = new Topology(settings, this.engine, log);
    this.templates = new Templates(this.engine.dialect);
    this.upkeep = new LedgerUpkeep(this, log);
  }

  start(): void {
    this.topology.start();
    this.upkeep.start();
  }

  /** Whether `configure` can apply these settings, or it takes a new datasource. */
  canAdopt({ connection }: DatasourceSettings): boolean {
    const identity = ({ engine, servers, database, jdbc }: typeof connection): string =>
      JSON.stringify([engine, servers, database, jdbc && { ...jdbc, properties: undefined }]);
    return identity(connection) === identity(this.settings.connection);
  }

  configure(settings: DatasourceSettings, limits: Limits): void {
    // Open connections stay valid through a new password or certificate; nothing else may linger on them.
    const state = ({ connection }: DatasourceSettings): string =>
      JSON.stringify({ ...connection, password: undefined, ssl: connection.ssl.mode });
    const outdated = state(settings) !== state(this.settings);
    if (settings.idempotency.table !== this.settings.idempotency.table) this.ledger.forget();
    this.settings = settings;
    this.limits = limits;
    this.topology.configure(settings);
    for (const server of this.topology.servers) {
      if (outdated) server.pool.retire();
      if (outdated) server.monitor.renew();
      server.monitor.hurry();
    }
  }

  /** Resolves once its borrowers are done and every connection is closed. */
  close(): Promise<void> {
    this.upkeep.stop();
    return this.topology.shutDown();
  }
}
