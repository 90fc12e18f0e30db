import type { ConnectionSettings, ServerSettings } from '#config/settings.js';
import type { Driver, Engine } from '../contract.js';
import { ConnectError, ConnectionLostError, messageOf, OutriggerError } from '#errors/errors.js';
import { commits } from './commits.js';
import { PostgresConnection } from './connection.js';
import { cursors } from './cursors.js';
import { dialect } from './dialect.js';
import { handshake, type Refusals } from './handshake.js';
import { largeObjects } from './large-objects.js';
import { pipelinedLedger } from './ledger.js';
import { metadata } from './metadata.js';
import { PostgresPort } from './port/port.js';
import { PoolerCheck } from './pooler.js';
import { positions } from './positions.js';
import { routines } from './routines.js';
import type { Querier } from './session-settings.js';

export function createEngine(settings: () => ConnectionSettings): Engine<PostgresConnection> {
  const port = new PostgresPort();
  return {
    name: 'postgres',
    dialect,
    transactionalDdl: true,
    readOnlyFromHere: 'SET TRANSACTION READ ONLY',
    positions: {
      ...positions,
      sentAlong: true,
      current: (connection) => connection.takePosition() ?? positions.current(connection),
    },
    commits,
    ledger: pipelinedLedger,
    shareReads: (connection) => connection.shareReads(),
    cursors,
    metadata,
    routines,
    largeObjects,
    port,
    driverFor: (server) => createDriver(server, settings, port),
  };
}

function createDriver(
  server: ServerSettings,
  settings: () => ConnectionSettings,
  port: PostgresPort,
): Driver<PostgresConnection> {
  const refusals: Refusals = {};
  const pooler = new PoolerCheck();
  return {
    async connect(options) {
      const current = settings();
      const deadline = Date.now() + current.connectTimeoutMs;
      const logInWitness = async (): Promise<PostgresConnection> =>
        new PostgresConnection(await handshake(server, current, options, refusals), 0, () => undefined);
      const checkPooler = (connection: Querier): Promise<void> =>
        pooler.refuseTransactionMode(connection, logInWitness, deadline);
      if (options.kind) return port.connect(server, current, options, refusals, checkPooler);
      const loggedIn = await handshake(server, current, options, refusals);
      let ready = false;
      const onBroken = (error: Error): void => (ready ? options.onBroken(error) : undefined);
      const connection = new PostgresConnection(loggedIn, current.preparedStatements, onBroken);
      const timer = setTimeout(
        () => connection.destroy('The server stopped answering'),
        Math.max(1, deadline - Date.now()),
      );
      try {
        await connection.setUp(current, options.purpose, refusals.options === true, () =>
          checkPooler(connection),
        );
        if (!connection.isOpen) throw new ConnectionLostError('The server closed the connection', false);
        ready = true;
        return connection;
      } catch (error) {
        void connection.close();
        if (error instanceof ConnectError) throw error;
        const refused = error instanceof OutriggerError && error.code === 'sql_error';
        throw new ConnectError(messageOf(error), refused ? 'rejected' : 'unreachable');
      } finally {
        clearTimeout(timer);
      }
    },
    close: () => Promise.resolve(),
  };
}
