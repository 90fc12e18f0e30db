import type { ConnectionSettings } from '#config/settings.js';
import type { Engine } from '../contract.js';
import { ConnectError } from '#errors/errors.js';
import type { RoutineInfo } from '../features.js';
import type { Argument, Resolved } from '../overloads.js';
import { backticked, doubleQuoted, emptySelect, type Dialect } from '../sql/dialect.js';
import { textOf } from '../values/json.js';
import { resultSetCursors } from './cursors.js';
import { JdbcDriver } from './driver.js';
import { standardConnectFault } from './failures.js';
import { portableLedger } from './ledger.js';
import { driverMetadata } from './metadata.js';
import type { JdbcConnectionSettings, Login, Product } from './product.js';
import { callableRoutines, type CallableSql } from './routines.js';
import { StandardConnection, type StandardTraits } from './standard-connection.js';
import { StatementReader } from './statement-facts.js';

/** The few ways in which a database differs from what JDBC and standard SQL promise. */
interface Quirks extends Omit<StandardTraits, 'reader'> {
  dialect: Dialect;
  driverHint: string;
  answerType: string;
  /** The driver has no `{? = call}`, and gives a function's value as a row. */
  functionsGiveRows?: boolean;
  uniqueIndexesQuery?: string;
  login?: Partial<Login>;
}

const STANDARD: Quirks = {
  dialect: { syntax: { placeholders: 'positional' }, quoteName: doubleQuoted, checksLists: true },
  driverHint: "Get the JDBC driver from the database's vendor",
  answerType: 'BLOB',
  enforcesReadOnly: false,
};

const MYSQL: Partial<Quirks> = {
  dialect: {
    syntax: { placeholders: 'positional', mysql: true },
    quoteName: backticked,
    checksLists: true,
    emptyList: emptySelect(' FROM DUAL'),
  },
  answerType: 'LONGBLOB',
  hasUnloggedTables: true,
};

/** By the word after `jdbc:`. */
const QUIRKS = new Map<string, Partial<Quirks>>([
  [
    'hsqldb',
    {
      dialect: {
        ...STANDARD.dialect,
        emptyList: (negated, width, bindNull) =>
          width > 1 ? undefined : `${negated ? 'NOT IN' : 'IN'} (UNNEST(${bindNull()}))`,
      },
      driverHint: "Install HSQLDB's driver (on Debian, libhsqldb-java: /usr/share/java/hsqldb.jar)",
      enforcesReadOnly: true,
      constraintPattern: /; (\S+) table:/,
      functionsGiveRows: true,
      // Such a commit would clear CURRENT VALUE FOR a sequence.
      commitsApart: 'plain writes',
      login: {
        typeOverrides: { '^(uuid|bit)': 'text' },
        cancelQuery: "VALUES 'ALTER SESSION ' || SESSION_ID() || ' END STATEMENT'",
      },
    },
  ],
  [
    'derby',
    {
      dialect: {
        ...STANDARD.dialect,
        syntax: { placeholders: 'positional', nestedComments: true },
        // It has no NULL of any type. A comparison with a null parameter is always unknown.
        emptyList: (negated, _width, bindNull) => `IN (${bindNull()}) IS ${negated ? 'NULL' : 'NOT NULL'}`,
      },
      driverHint: "Install Derby's driver (on Debian, libderbyclient-java: /usr/share/java/derbyclient.jar)",
      constraintPattern: /(?:identified by|constraint) '([^']+)'/,
      commitsApart: 'all',
      viewsOnlyRead: true,
      // The index of a unique constraint on a nullable column is not itself unique.
      uniqueIndexesQuery: `SELECT g.conglomeratename
        FROM sys.sysconstraints c, sys.syskeys k, sys.sysconglomerates g, sys.systables t, sys.sysschemas s
        WHERE c.type = 'U' AND k.constraintid = c.constraintid AND g.conglomerateid = k.conglomerateid
          AND t.tableid = c.tableid AND s.schemaid = t.schemaid AND s.schemaname = ? AND t.tablename = ?`,
      login: { outwaitsStatements: true },
    },
  ],
  [
    'h2',
    {
      dialect: {
        ...STANDARD.dialect,
        syntax: { placeholders: 'positional', nestedComments: true, h2: true },
        emptyList: emptySelect(''),
      },
      driverHint: "Install H2's driver (on Debian, libh2-java: /usr/share/java/h2.jar)",
      commitsApart: 'all',
      keysAreColumns: true,
      login: { outwaitsStatements: true, typeOverrides: { '^uuid$': 'text', '^json$': 'json' } },
    },
  ],
  ['db2', { answerType: 'BLOB(128M)' }],
  ['sqlserver', { answerType: 'VARBINARY(MAX)' }],
  ['mysql', MYSQL],
  ['mariadb', MYSQL],
]);

/** Any database with a JDBC driver. */
export function createStandardEngine(
  subprotocol: string,
  settings: () => ConnectionSettings,
): Engine<StandardConnection> {
  const quirks = { ...STANDARD, ...QUIRKS.get(subprotocol) };
  const { dialect } = quirks;
  const traits = { ...quirks, reader: new StatementReader(dialect.syntax) };
  const product: Product<StandardConnection> = {
    driverHint: quirks.driverHint,
    login(url, current) {
      refuseUnknowable(current);
      return { url, properties: current.jdbc.properties, setsFetchSize: true, ...quirks.login };
    },
    // Derby reports a connection that is cut during the login as 08006, with no cause.
    connectFault: (failure) =>
      failure.chain[0].sqlState === '08006' ? 'unreachable' : standardConnectFault(failure),
    createConnection: (channel, current) => new StandardConnection(channel, current, traits),
  };
  const metadata = driverMetadata({ uniqueIndexesQuery: quirks.uniqueIndexesQuery });
  return {
    name: 'jdbc',
    dialect,
    transactionalDdl: false,
    driverFor: (server) => new JdbcDriver(product, server, settings),
    ledger: portableLedger(quirks),
    cursors: resultSetCursors(dialect),
    metadata,
    routines: callableRoutines<StandardConnection, RoutineInfo>({
      find: (connection, schema, name) => metadata.routines(connection, { schema, name }),
      callableSqlOf: (resolved, overloaded) => callableSqlOf(resolved, overloaded, quirks),
    }),
  };
}

function refuseUnknowable({ servers, jdbc, startupSettings }: JdbcConnectionSettings): void {
  if (servers.length > 1 && jdbc.roleQuery === undefined) {
    throw new ConnectError(
      'With several servers, set jdbc.roleQuery to tell which is the primary.',
      'rejected',
    );
  }
  if (Object.keys(startupSettings).length > 0) {
    throw new ConnectError(
      'startupSettings do not work with this database. Use jdbc.properties, or SET statements in jdbc.resetStatements.',
      'rejected',
    );
  }
}

function callableSqlOf(
  { routine, args }: Resolved<RoutineInfo>,
  overloaded: boolean,
  quirks: Quirks,
): CallableSql {
  const name = [routine.schema, routine.name].map((part) => quirks.dialect.quoteName(part)).join('.');
  const isDefault = (arg: Argument): boolean => arg.mode !== 'out' && arg.value === undefined;
  const marks = args.map((arg) => {
    if (isDefault(arg)) return 'DEFAULT';
    return overloaded && arg.mode === 'in' ? `CAST(? AS ${castType(arg)})` : '?';
  });
  const call = `${name}(${marks.join(', ')})`;
  const given = args.filter((arg) => !isDefault(arg));
  if (routine.type === 'procedure') return { sql: `{call ${call}}`, args: given };
  if (routine.returns === 'table') return { sql: `SELECT * FROM TABLE(${call}) AS t`, args: given };
  if (quirks.functionsGiveRows) return { sql: `{call ${call}}`, args: given, givesValue: true };
  const value = {
    name: 'return',
    mode: 'out',
    type: routine.returns ?? 'varchar',
    hasDefault: false,
  } as const;
  return { sql: `{? = call ${call}}`, args: [value, ...given] };
}

/** A type's bare name means its smallest size, and a cast would cut the value down to that. */
function castType({ type, value = null }: Argument): string {
  const text = textOf(value);
  const size = Buffer.byteLength(text) + 1;
  const fraction = /\.(\d+)/.exec(text)?.[1]?.length ?? 0;
  if (/^(character|char|varchar)( varying)?$/.test(type)) return `VARCHAR(${size})`;
  if (/^(var)?binary$/.test(type)) return `VARBINARY(${size})`;
  if (/^(decimal|numeric)$/.test(type)) {
    const exponent = Number(/\de([+-]?\d{1,4})$/i.exec(text)?.[1] ?? 0);
    return `${type}(${size + Math.abs(exponent)}, ${Math.max(0, fraction - exponent)})`;
  }
  return fraction > 0 ? type.replace(/^time(stamp)?\b/, `$&(${fraction})`) : type;
}
