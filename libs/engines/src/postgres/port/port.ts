import type { Duplex } from 'node:stream';
import type { ConnectionSettings, ServerSettings } from '#config/settings.js';
import { ConnectError, ConnectionLostError } from '#errors/errors.js';
import type { ConnectOptions } from '../../contract.js';
import type { Port, PortSession, SessionHost, SessionOptions, Startup } from '../../port.js';
import { handshake, type Refusals } from '../handshake.js';
import { backendPid } from '../pooler.js';
import { asOptions, isForRouting, type Querier } from '../session-settings.js';
import { Backend } from './backend.js';
import { VERSION } from './login.js';
import { int32, utf8 } from './messages.js';
import { Session } from './session.js';
import { FunctionSettings, setUpBackend } from './state.js';

type StartupParameters = [name: string, value: string][];

const REMEMBERED_KINDS = 256;

/**
 * What a datasource's sessions share. A backend is opened with its client's start-up parameters, so that the
 * server itself checks them and RESET goes back to them. Those parameters, as JSON, are the backend's kind.
 */
export class PostgresPort implements Port {
  readonly functionSettings = new FunctionSettings();
  /** What a backend of each kind reported at its start, so that a login needs none. */
  private readonly parameters = new Map<string, ReadonlyMap<string, string>>();

  openSession(socket: Duplex, startup: Startup, options: SessionOptions, host: SessionHost): PortSession {
    const parameters = Object.entries(startup.parameters).sort(([a], [b]) => (a < b ? -1 : 1));
    if (options.readOnly) parameters.push(['default_transaction_read_only', 'on']);
    return new Session(this, JSON.stringify(parameters), socket, startup, options, host);
  }

  /** Opens a backend of `options.kind`. */
  async connect(
    server: ServerSettings,
    settings: ConnectionSettings,
    options: ConnectOptions,
    refusals: Refusals,
    checkPooler: (backend: Querier) => Promise<void>,
  ): Promise<Backend> {
    const given = JSON.parse(options.kind!) as StartupParameters;
    const withSettings = !refusals.options;
    const packet = (user: string, database: string): Buffer =>
      startupPacket(given, { user, database }, settings, withSettings);
    // A copy, since the server may refuse a client's parameters and yet take ours.
    const login = await handshake(server, settings, { ...options, startupPacket: packet }, { ...refusals });
    const backend = new Backend(login, options.onBroken);
    const timer = setTimeout(
      () => backend.destroy('The server stopped answering'),
      settings.connectTimeoutMs,
    );
    try {
      const pid = await backendPid(backend);
      // A pooler gives out cancel keys of its own.
      if (pid !== login.processId) {
        await checkPooler(backend);
        backend.pooledPid = pid;
      }
      const dropped = backend.pooledPid !== undefined || !withSettings ? notGiven(settings, given) : [];
      await setUpBackend(backend, this.functionSettings, dropped);
      return backend;
    } catch (error) {
      await backend.close();
      throw error instanceof ConnectionLostError ? new ConnectError(error.message, 'unreachable') : error;
    } finally {
      clearTimeout(timer);
    }
  }

  parametersOf(kind: string): ReadonlyMap<string, string> | undefined {
    return this.parameters.get(kind);
  }

  remember(kind: string, parameters: ReadonlyMap<string, string>): void {
    this.parameters.delete(kind);
    this.parameters.set(kind, parameters);
    if (this.parameters.size > REMEMBERED_KINDS) this.parameters.delete(this.parameters.keys().next().value!);
  }
}

/** The `startupSettings` that are for the server, and that the client's parameters leave alone. */
function notGiven({ startupSettings }: ConnectionSettings, given: StartupParameters): StartupParameters {
  const names = given.flatMap(([name, value]) =>
    name === 'options' ? [...value.matchAll(/(?:-c\s*|--)([\w.-]+)=/g)].map((found) => found[1]!) : name,
  );
  const taken = new Set(names.map((name) => name.toLowerCase().replaceAll('-', '_')));
  return Object.entries(startupSettings)
    .filter(([name]) => !isForRouting(name) && !taken.has(name.toLowerCase()))
    .map(([name, value]) => [utf8(name), utf8(value)]);
}

/** The start-up packet for a backend of this kind. The client's parameters win over `startupSettings`. */
function startupPacket(
  given: StartupParameters,
  login: { user: string; database: string },
  settings: ConnectionSettings,
  withSettings: boolean,
): Buffer {
  const options = [
    utf8(
      asOptions(
        Object.entries(settings.startupSettings).filter(([name]) => withSettings || isForRouting(name)),
      ),
    ),
    ...given.filter(([name]) => name === 'options').map(([, value]) => value),
  ].filter(Boolean);
  const parameters = [
    ['user', utf8(login.user)],
    ['database', utf8(login.database)],
    ['application_name', utf8(settings.applicationName ?? 'outrigger')],
    ...(options.length > 0 ? [['options', options.join(' ')]] : []),
    ...given.filter(([name]) => name !== 'options'),
  ];
  const body = `${int32(VERSION)}${parameters.flat().join('\0')}\0\0`;
  return Buffer.from(int32(body.length + 4) + body, 'latin1');
}
