import { isIP, Socket, type SocketConstructorOpts } from 'node:net';
import { checkServerIdentity, type ConnectionOptions } from 'node:tls';
import pg from 'pg';
import type { ConnectionSettings, ServerSettings } from '#config/settings.js';
import type { ConnectOptions } from '../contract.js';
import { ConnectError, messageOf } from '#errors/errors.js';
import { toError } from './server-errors.js';
import { refusesOptions, startupOptions } from './session-settings.js';

export type Receive = (chunk: Buffer, length: number) => void;

/** A logged-in socket that `pg` no longer reads. */
export interface Handshake {
  socket: Socket;
  /** Sets who gets the socket's bytes. A chunk is valid only during the call. */
  onData(receive: Receive): void;
  processId: number;
  secretKey: number;
  /** What the server reports on a fresh connection. */
  parameters: Map<string, string>;
  /** For cancel requests, which take the same way. */
  endpoint: { path: string } | { host: string; port: number };
  tls: ConnectionOptions | undefined;
}

/** What earlier logins to a server have shown. */
export interface Refusals {
  /** It takes no settings in `options`, as with PgBouncer. */
  options?: boolean;
  /** It has used channel binding under `pin`, so a login without is refused. */
  unbound?: boolean;
}

/** How one try logs in. */
interface Approach {
  secure: boolean;
  channelBinding: boolean;
  mustBind: boolean;
  onBound: () => void;
  withSettings: boolean;
  /** Given where the login may go on in plain text if the server has no TLS. */
  onNoTls: (() => void) | undefined;
}

/** No hash is defined for a certificate signed with Ed25519 or Ed448. The server says the first, `pg` the second. */
const CANNOT_BIND = /could not find digest for NID|SASL channel binding/;

const HOST_UNCHECKED =
  "The server's certificate was not checked against its host name, as verify-full demands";

const UNBOUND =
  'The login would not use channel binding, which ssl.channelBinding demands. It needs TLS and SCRAM up to the server';

export interface LoginOptions extends ConnectOptions {
  /** Sent in place of the usual one. If the server refuses its parameters, that is the error. */
  startupPacket?: (user: string, database: string) => Buffer;
}

/** Errors about the credentials, the database or the server's state, which any start-up packet would meet. */
const OF_ANY_LOGIN = /^(28|3D|53|57)/;

const NO_TLS = 'N'.charCodeAt(0);
const TLS_ATTEMPTS = { disable: [false], allow: [false, true], prefer: [true, false] };

// Reads are handled synchronously, so all plain sockets can share one buffer.
const READ_BUFFER = Buffer.allocUnsafeSlow(256 * 1024);

/** Connects and logs in through `pg`, trying with and without TLS as libpq does for the `sslmode`. */
export async function handshake(
  server: ServerSettings,
  settings: ConnectionSettings,
  options: LoginOptions,
  refusals: Refusals = {},
): Promise<Handshake> {
  const mode = server.host.startsWith('/') ? 'disable' : settings.ssl.mode;
  const attempts = mode in TLS_ATTEMPTS ? TLS_ATTEMPTS[mode as keyof typeof TLS_ATTEMPTS] : [true];
  const deadline = Date.now() + settings.connectTimeoutMs;
  let hasNoTls = false;
  const onNoTls = mode === 'prefer' ? () => (hasNoTls = true) : undefined;
  const pins = settings.ssl.channelBinding === 'pin';
  const mustBind = settings.ssl.channelBinding === 'require' || (pins && refusals.unbound === true);
  const onBound = (): void => void (refusals.unbound ||= pins);
  const logIn = async (secure: boolean, channelBinding: boolean): Promise<Handshake> => {
    const approach = { secure, channelBinding, mustBind, onBound, withSettings: !refusals.options, onNoTls };
    try {
      return await attempt(server, settings, options, approach, Math.max(1, deadline - Date.now()));
    } catch (error) {
      if (channelBinding && !mustBind && CANNOT_BIND.test(messageOf(error))) return logIn(secure, false);
      if (!approach.withSettings || !refusesOptions(messageOf(error))) throw error;
      refusals.options = true;
      return logIn(secure, channelBinding);
    }
  };
  let failure: ConnectError | undefined;
  for (const secure of attempts) {
    if (hasNoTls) break;
    try {
      return await logIn(secure, secure && settings.ssl.channelBinding !== 'disable');
    } catch (error) {
      if (options.startupPacket && error instanceof pg.DatabaseError && !OF_ANY_LOGIN.test(codeOf(error)))
        throw toError({ code: codeOf(error), message: error.message });
      const latest = toConnectError(error);
      if (latest.kind !== 'rejected') throw latest;
      // A wrong password over one transport says more than the refusal of the other.
      if (!failure || !(failure.cause instanceof pg.DatabaseError) || codeOf(error) === '28P01') {
        failure = Object.assign(latest, { cause: error });
      }
    }
  }
  throw new ConnectError(failure!.message, 'rejected');
}

async function attempt(
  server: ServerSettings,
  settings: ConnectionSettings,
  { address, purpose, startupPacket }: LoginOptions,
  { secure, channelBinding, mustBind, onBound, withSettings, onNoTls }: Approach,
  timeoutMs: number,
): Promise<Handshake> {
  let hostUnchecked = secure && settings.ssl.mode === 'verify-full';
  let tls = secure ? tlsOptions(server.host, settings.ssl, () => (hostUnchecked = false)) : undefined;
  const toClient: Receive = (chunk, length) =>
    void plain.emit('data', Buffer.from(chunk.subarray(0, length)));
  let receive = toClient;
  if (secure && onNoTls) {
    receive = (chunk, length) => {
      receive = toClient;
      if (length !== 1 || chunk[0] !== NO_TLS) return toClient(chunk, length);
      tls = undefined;
      onNoTls();
      goOnWithoutTls(client, plain);
    };
  }
  const callback = (length: number): boolean => (receive(READ_BUFFER, length), true);
  const reading = secure && !onNoTls ? {} : { onread: { buffer: READ_BUFFER, callback } };
  const plain: Socket = new Socket(reading as SocketConstructorOpts);
  const client = new pg.Client({
    host: address,
    port: server.port,
    user: settings.user,
    password: () =>
      settings.password ?? Promise.reject(new Error('The server asks for a password, and none is set')),
    database: settings.database,
    ssl: tls ? { ...tls } : false,
    sslnegotiation: 'postgres',
    enableChannelBinding: channelBinding,
    stream: () => plain,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
    connectionTimeoutMillis: timeoutMs,
  });
  // Left to itself, `pg` adds PGOPTIONS and PGREPLICATION from the environment.
  const options = startupOptions(settings, withSettings);
  const startup = {
    user: client.user,
    database: client.database,
    application_name: settings.applicationName ?? (purpose === 'work' ? 'outrigger' : 'outrigger-monitor'),
    ...(options && { options }),
  };
  Object.assign(client, { getStartupConf: () => startup });
  // The check reaches Node through `pg`. It has run by the server's first answer, before any password is sent.
  client.connection.on('message', () => {
    if (hostUnchecked) client.connection.stream.destroy(new Error(HOST_UNCHECKED));
  });
  const isBound = watchBinding(client, () => channelBinding && tls !== undefined, mustBind);
  if (startupPacket) {
    const { connection } = client;
    Object.assign(connection, {
      startup: () => connection.stream.write(startupPacket(client.user!, client.database!)),
    });
  }
  const parameters = new Map<string, string>();
  const key = { processID: 0, secretKey: 0 };
  client.on('error', () => undefined);
  client.connection.on('backendKeyData', (message: typeof key) => Object.assign(key, message));
  client.connection.on('parameterStatus', (message: { parameterName: string; parameterValue: string }) =>
    parameters.set(message.parameterName, message.parameterValue),
  );
  try {
    await client.connect();
    if (hostUnchecked) throw new Error(HOST_UNCHECKED);
    if (isBound()) onBound();
    else if (mustBind) throw new Error(UNBOUND);
  } catch (error) {
    plain.destroy();
    throw error;
  }
  const socket = client.connection.stream as Socket;
  socket.removeAllListeners('data');
  return {
    socket,
    onData(receiver) {
      if (tls) socket.on('data', (chunk: Buffer) => receiver(chunk, chunk.length));
      else receive = receiver;
    },
    processId: key.processID,
    secretKey: key.secretKey,
    parameters,
    endpoint: address.startsWith('/')
      ? { path: `${address}/.s.PGSQL.${server.port}` }
      : { host: address, port: server.port },
    tls,
  };
}

/** Tells whether a login was tied to its TLS connection. With `mustBind`, no other is sent a password or a proof. */
function watchBinding(client: pg.Client, canBind: () => boolean, mustBind: boolean): () => boolean {
  let binds = false;
  let proven = false;
  client.connection.on('message', ({ name, mechanisms }: { name: string; mechanisms?: string[] }) => {
    // `pg` fails the login if the server's proof in it is wrong.
    if (name === 'authenticationSASLFinal') proven = binds;
    if (!/^authentication(SASL|\w+Password)$/.test(name)) return;
    binds = canBind() && mechanisms?.includes('SCRAM-SHA-256-PLUS') === true;
    if (mustBind && !binds) client.connection.stream.destroy(new Error(UNBOUND));
  });
  return () => proven;
}

/**
 * As libpq does, and `pg` does not. With a second socket for each login, a round-robin balancer over two servers
 * would lead every login to the same one.
 */
function goOnWithoutTls(client: pg.Client, plain: Socket): void {
  const connection = client.connection as pg.Connection & { attachListeners(stream: Socket): void };
  Object.assign(client, { enableChannelBinding: false });
  plain.removeAllListeners('data');
  connection.attachListeners(plain);
  connection.emit('sslconnect');
}

function tlsOptions(
  host: string,
  { mode, ca, cert, key }: ConnectionSettings['ssl'],
  onHostChecked: () => void,
): ConnectionOptions {
  return {
    ca,
    cert,
    key,
    servername: isIP(host) ? undefined : host,
    rejectUnauthorized: mode === 'verify-ca' || mode === 'verify-full' || ca !== undefined,
    checkServerIdentity(_, peer) {
      const mismatch = mode === 'verify-full' ? checkServerIdentity(host, peer) : undefined;
      if (!mismatch) onHostChecked();
      return mismatch;
    },
  };
}

function codeOf(error: unknown): string {
  return (error as { code?: string }).code ?? '';
}

function toConnectError(error: unknown): ConnectError {
  const code = codeOf(error);
  const message = messageOf(error);
  if (error instanceof pg.DatabaseError) {
    return new ConnectError(
      message,
      code.startsWith('57') ? 'unreachable' : code.startsWith('53') ? 'busy' : 'rejected',
    );
  }
  const network =
    /^E(?!RR_|PROTO)[A-Z_]+$/.test(code) || /timeout expired|terminated unexpectedly/.test(message);
  return new ConnectError(message, network ? 'unreachable' : 'rejected');
}
