import type { ConnectionSettings, ServerSettings } from '#config/settings.js';
import { messageOf } from '#errors/errors.js';
import type { ConnectOptions, Engine } from '../../contract.js';
import { dialect } from '../../postgres/dialect.js';
import type { Refusals } from '../../postgres/handshake.js';
import { largeObjects } from '../../postgres/large-objects.js';
import { ledger } from '../../postgres/ledger.js';
import { metadata } from '../../postgres/metadata.js';
import { PoolerCheck, type Witness } from '../../postgres/pooler.js';
import { positions } from '../../postgres/positions.js';
import { routines } from '../../postgres/routines.js';
import { refusesOptions, startupOptions } from '../../postgres/session-settings.js';
import { JdbcDriver, type SetUp } from '../driver.js';
import { standardConnectFault } from '../failures.js';
import { storingBy } from '../ledger.js';
import type { Product } from '../product.js';
import { PgjdbcConnection } from './connection.js';
import { cursors } from './cursors.js';

/** Last in the URL, where they beat the user's own. */
const REQUIRED = new URLSearchParams({
  // DISCARD ALL drops prepared statements anyway, and without them values stay text.
  prepareThreshold: '0',
  // The driver would reuse the parameter types that a text had before DDL, or under another search_path.
  preparedStatementCacheQueries: '0',
  binaryTransfer: 'false',
  preferQueryMode: 'extended',
  autosave: 'never',
  // Roles are Outrigger's business: it must be able to reach a standby.
  targetServerType: 'any',
  // So the driver's own settings go in the start-up message, which is what DISCARD ALL goes back to.
  assumeMinServerVersion: '9.4',
}).toString();

const createProduct = (refusals: Refusals): Product<PgjdbcConnection> => ({
  driverHint: 'Install pgjdbc (on Debian, libpostgresql-jdbc-java: /usr/share/java/postgresql.jar)',
  login(url, settings, purpose) {
    const { jdbc, applicationName, connectTimeoutMs } = settings;
    const [address, query] = url.split(/\?(.*)/s);
    const ownOptions = new URLSearchParams(query).get('options') ?? jdbc.properties.options;
    const allOptions = `options=${encodeURIComponent([ownOptions, startupOptions(settings, !refusals.options)].join(' ').trim())}`;
    return {
      url: `${address}?${[query, REQUIRED, allOptions !== 'options=' && allOptions].filter(Boolean).join('&')}`,
      properties: {
        ApplicationName: applicationName ?? (purpose === 'work' ? 'outrigger' : 'outrigger-monitor'),
        connectTimeout: String(Math.ceil(connectTimeoutMs / 1000)),
        tcpKeepAlive: 'true',
        ...jdbc.properties,
      },
      rawText: true,
      setsFetchSize: true,
    };
  },
  connectFault: standardConnectFault,
  createConnection: (channel, settings) => new PgjdbcConnection(channel, settings),
});

/** Logs in again with no settings in `options` where a pooler refuses them. They are then set afterwards. */
class PgjdbcDriver extends JdbcDriver<PgjdbcConnection> {
  private readonly pooler = new PoolerCheck();

  constructor(
    server: ServerSettings,
    settings: () => ConnectionSettings,
    private readonly refusals: Refusals = {},
  ) {
    super(createProduct(refusals), server, settings);
  }

  override async connect(options: ConnectOptions): Promise<PgjdbcConnection> {
    const withSettings = !this.refusals.options;
    const setUp: SetUp<PgjdbcConnection> = async (connection, { processId }, deadline) => {
      if (await connection.isPooled(processId))
        await this.pooler.refuseTransactionMode(
          connection.querier,
          () => this.logInWitness(options),
          deadline,
        );
      await connection.setUp(options.purpose);
    };
    try {
      return await super.connect(options, setUp);
    } catch (error) {
      if (!withSettings || !refusesOptions(messageOf(error))) throw error;
      this.refusals.options = true;
      return super.connect(options, setUp);
    }
  }

  private async logInWitness(options: ConnectOptions): Promise<Witness> {
    const witness = await super.connect({ ...options, onBroken: () => undefined }, () => Promise.resolve());
    return { ...witness.querier, close: () => witness.close() };
  }
}

export function createPostgresEngine(settings: () => ConnectionSettings): Engine<PgjdbcConnection> {
  return {
    name: 'jdbc',
    dialect: { ...dialect, rawText: false },
    transactionalDdl: true,
    readOnlyFromHere: 'SET TRANSACTION READ ONLY',
    driverFor: (server) => new PgjdbcDriver(server, settings),
    positions,
    ledger: {
      ...ledger,
      ...storingBy((table) => `update ${table} set answer = ? where id operator(pg_catalog.=) ?`),
    },
    cursors,
    metadata,
    routines,
    largeObjects,
  };
}
