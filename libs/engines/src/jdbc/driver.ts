import type { ConnectionSettings, ServerSettings } from '#config/settings.js';
import type { ConnectOptions, Driver } from '../contract.js';
import { ConnectError, ConnectionLostError, messageOf } from '#errors/errors.js';
import { Channel } from './bridge/channel.js';
import { bridgeCommand } from './bridge/command.js';
import { Jvm } from './bridge/jvm.js';
import type { Failure, Frame } from './bridge/protocol.js';
import type { JdbcConnection } from './connection.js';
import type { JdbcConnectionSettings, Product } from './product.js';
import { withoutSecrets } from './secrets.js';
import { STANDARD_TYPE_NAMES } from './types.js';

/** What is done with a connection that has logged in, by the deadline for connecting. */
export type SetUp<C> = (connection: C, opened: Frame, deadline: number) => Promise<void>;

/** The connections to one server, in a JVM of their own. The next connect replaces one that has ended. */
export class JdbcDriver<C extends JdbcConnection> implements Driver<C> {
  private starting: Promise<Jvm> | undefined;
  private jvm: Jvm | undefined;
  private closed = false;

  constructor(
    private readonly product: Product<C>,
    private readonly server: ServerSettings,
    private readonly settings: () => ConnectionSettings,
  ) {}

  /** `connectTimeoutMs` is the server's. The start of a JVM, which is slow on a busy machine, has its own limit. */
  async connect(
    options: ConnectOptions,
    setUp: SetUp<C> = (connection) => connection.setUp(options.purpose),
  ): Promise<C> {
    const current = this.settings();
    const settings = { ...current, jdbc: current.jdbc ?? { classpath: [], javaOptions: [], properties: {} } };
    const jvm = await this.runningJvm(settings).catch((error: unknown) => {
      throw error instanceof ConnectError ? error : new ConnectError(messageOf(error), 'rejected');
    });
    let timer: NodeJS.Timeout | undefined;
    const expiry = new Promise<never>((_, reject) => {
      const late = `No connection was made within ${settings.connectTimeoutMs} ms`;
      timer = setTimeout(() => reject(new ConnectError(late, 'unreachable')), settings.connectTimeoutMs);
    });
    const channel = new Channel(jvm);
    try {
      const connection = await Promise.race([this.logIn(channel, settings, options.purpose, setUp), expiry]);
      channel.onBroken = options.onBroken;
      return connection;
    } catch (error) {
      channel.destroy('The connection could not be set up');
      if (error instanceof ConnectError) throw error;
      throw new ConnectError(
        messageOf(error),
        error instanceof ConnectionLostError ? 'unreachable' : 'rejected',
      );
    } finally {
      clearTimeout(timer);
    }
  }

  async close(): Promise<void> {
    this.closed = true;
    this.jvm?.kill('The JDBC bridge was stopped');
    await this.jvm?.exited;
  }

  private runningJvm(settings: JdbcConnectionSettings): Promise<Jvm> {
    if (this.jvm && !this.jvm.ended && !this.starting) return Promise.resolve(this.jvm);
    return (this.starting ??= this.start(settings).finally(() => (this.starting = undefined)));
  }

  private async start({ jdbc }: JdbcConnectionSettings): Promise<Jvm> {
    const command = await bridgeCommand(jdbc, this.driverHint);
    if (this.closed) throw new ConnectError('The JDBC bridge was stopped', 'unreachable');
    const jvm = (this.jvm = new Jvm(command));
    await jvm.ready;
    return jvm;
  }

  private get driverHint(): string {
    return `${this.product.driverHint}, and name the jar or its folder in OUTRIGGER_JDBC_CLASSPATH or jdbc.classpath.`;
  }

  private async logIn(
    channel: Channel,
    settings: JdbcConnectionSettings,
    purpose: ConnectOptions['purpose'],
    setUp: SetUp<C>,
  ): Promise<C> {
    const { user, password, jdbc } = settings;
    const deadline = Date.now() + settings.connectTimeoutMs;
    const login = this.product.login(this.server.jdbcUrl!, settings, purpose);
    channel.outwaitsStatements = login.outwaitsStatements === true;
    const opened = await channel.request({
      op: 'open',
      loginTimeoutSeconds: Math.ceil(settings.connectTimeoutMs / 1000),
      ...login,
      driverClass: jdbc.driverClass ?? login.driverClass,
      properties: {
        ...login.properties,
        ...(user === undefined ? {} : { user }),
        ...(password === undefined ? {} : { password }),
      },
      typeNames: STANDARD_TYPE_NAMES,
      keptStatements: login.staleCode === undefined ? 0 : settings.preparedStatements,
      // A monitor's probes are its check.
      checksWhileIdle: purpose === 'work',
    });
    if (opened.failure) throw this.toConnectError(opened.failure, settings);
    const connection = this.product.createConnection(channel, settings);
    await setUp(connection, opened, deadline);
    return connection;
  }

  private toConnectError(failure: Failure, settings: JdbcConnectionSettings): ConnectError {
    if (failure.code === 'not_found') {
      return new ConnectError(
        `${failure.chain[0].message} on the JDBC classpath. ${this.driverHint}`,
        'rejected',
      );
    }
    const text = [...new Set(failure.chain.slice(0, 3).map((link) => link.message))].join(': ');
    const detail = withoutSecrets(text, settings, this.server.jdbcUrl!);
    return new ConnectError(detail, this.product.connectFault(failure));
  }
}
