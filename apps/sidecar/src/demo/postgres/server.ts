import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
// eslint-disable-next-line no-restricted-imports -- This is the database's operator, not a part of the request path.
import pg from 'pg';
import { freeSharedMemory, signalTree } from './processes.js';
import type { Workspace } from './workspace.js';

export type ServerConfig = Record<string, string | number | boolean>;

export interface ServerOptions {
  workspace: Workspace;
  /** The folder that `install` filled. */
  home: string;
  port: number;
  superuserPassword: string;
  /** Commits wait for a standby whenever this server has been given one. */
  synchronous: boolean;
  settings: ServerConfig;
}

const PATIENCE_MS = 60_000;
const NOT_IN_BACKUP = /^(postmaster\.pid|postgresql\.auto\.conf|pg_wal\/[0-9A-F]{24}|pg_replslot\/.*)$/;

const BASE_SETTINGS: ServerConfig = {
  unix_socket_directories: '',
  shared_buffers: '16MB',
  dynamic_shared_memory_type: 'mmap',
  fsync: false,
  timezone: 'UTC',
  max_wal_size: '1GB',
  wal_keep_size: '256MB',
  wal_retrieve_retry_interval: '100ms',
};

/** One throwaway PostgreSQL server, with what an operator or an accident can do to it. */
export class PostgresServer {
  readonly host = '127.0.0.1';
  readonly port: number;
  readonly dataDir: string;
  private readonly logFile: string;
  private readonly settings: ServerConfig;
  private child?: ChildProcess;
  private frozen = false;

  constructor(private readonly options: ServerOptions) {
    this.port = options.port;
    this.dataDir = join(options.workspace.path, `data-${this.port}`);
    this.logFile = `${this.dataDir}.log`;
    this.settings = { ...BASE_SETTINGS, listen_addresses: this.host, port: this.port, ...options.settings };
  }

  /** `host:port`, as Outrigger names it. */
  get name(): string {
    return `${this.host}:${this.port}`;
  }

  /** Undefined while it is not running. */
  get pid(): number | undefined {
    return this.child?.pid;
  }

  get isStandby(): boolean {
    return existsSync(join(this.dataDir, 'standby.signal'));
  }

  logs(): string {
    return readFileSync(this.logFile, 'utf8');
  }

  /** Starts from an empty database, as a standby if there is an `upstream`. */
  async create(upstream?: PostgresServer): Promise<void> {
    await this.options.workspace.copy(join(this.options.home, 'template'), this.dataDir);
    if (upstream) await this.makeStandbyOf(upstream);
    await this.start();
  }

  /** Starts in the role that it last had, and resolves once it answers. */
  async start(): Promise<void> {
    if (this.child) return;
    await this.writeSettings();
    const program = join(this.options.home, 'programs/bin/postgres');
    const child = this.options.workspace.spawn(program, ['-D', this.dataDir], this.logFile);
    await once(child, 'spawn');
    this.child = child.once('exit', () => {
      this.child = undefined;
      this.frozen = false;
    });
    await this.waitFor('start', () => this.query('select').then(Boolean, () => false));
  }

  /** A fast shutdown: clients are told, and connected standbys receive the whole log. */
  async stop(): Promise<void> {
    this.thaw();
    await this.end((child) => child.kill('SIGINT'));
  }

  /** A crash: SIGKILL for the server and every backend. */
  async kill(): Promise<void> {
    if (!this.child) return;
    await this.end((child) => signalTree(child.pid!, 'SIGKILL'));
    freeSharedMemory(this.dataDir);
    await rm(join(this.dataDir, 'postmaster.pid'), { force: true });
  }

  /** SIGSTOP for every process: the kernel still accepts connections and bytes, and nothing answers. */
  freeze(): void {
    if (!this.child) return;
    signalTree(this.child.pid!, 'SIGSTOP');
    this.frozen = true;
  }

  thaw(): void {
    if (this.frozen) signalTree(this.child!.pid!, 'SIGCONT');
    this.frozen = false;
  }

  /** Resolves with the last `performance.now()` at which the server is known to have been in recovery. */
  promote(): Promise<number> {
    return this.withClient(async (client) => {
      let inRecoveryAt = performance.now();
      await client.query('select pg_promote(wait => false)');
      await this.waitFor(
        'leave recovery',
        async () => {
          const askedAt = performance.now();
          const { rowCount } = await client.query('select where pg_is_in_recovery()');
          if (rowCount) inRecoveryAt = askedAt;
          return !rowCount;
        },
        2,
      );
      return inRecoveryAt;
    });
  }

  /** Throws its data away, and comes back as a standby made from a base backup of `upstream`. */
  async rejoin(upstream: PostgresServer): Promise<void> {
    const { workspace } = this.options;
    await this.kill();
    await rm(this.dataDir, { recursive: true, force: true });
    await upstream.withClient(async (client) => {
      await client.query(`select pg_backup_start('rejoin', fast => true)`);
      await workspace.copy(upstream.dataDir, this.dataDir, (path) =>
        NOT_IN_BACKUP.test(relative(upstream.dataDir, path)),
      );
      const { rows } = await client.query<{ labelfile: string }>('select * from pg_backup_stop(false)');
      await workspace.write(join(this.dataDir, 'backup_label'), rows[0]!.labelfile);
    });
    await this.follow(upstream);
  }

  /** Restarts as a standby of `upstream` with the data it has, which must not have diverged. */
  async follow(upstream: PostgresServer): Promise<void> {
    await this.stop();
    await this.makeStandbyOf(upstream);
    await this.start();
    if (!upstream.isStandby) await upstream.adopt(this);
  }

  /** Waits until `standby` has replayed all that is written here, and is synchronous if it should be. */
  async adopt(standby: PostgresServer): Promise<void> {
    if (this.options.synchronous) await this.configure({ synchronous_standby_names: '*' });
    const [written] = await this.query<{ lsn: string }>('select pg_current_wal_flush_lsn() as lsn');
    const streaming = `select from pg_stat_replication
      where application_name = $1 and state = 'streaming' and (sync_state <> 'async' or not $2)`;
    await standby.waitFor(
      'catch up',
      async () =>
        (await this.query(streaming, [standby.name, this.options.synchronous])).length > 0 &&
        (await standby.query('select where pg_last_wal_replay_lsn() >= $1', [written!.lsn])).length > 0,
    );
  }

  /** Changes postgresql.conf and has it reloaded. Some settings need `stop` and `start` as well. */
  async configure(settings: ServerConfig): Promise<void> {
    Object.assign(this.settings, settings);
    await this.writeSettings();
    if (!this.child) return;
    const [before] = await this.query<{ at: string }>(
      'select pg_conf_load_time()::text as at, pg_reload_conf()',
    );
    await this.waitFor(
      'reload its settings',
      async () => (await this.query('select where pg_conf_load_time() > $1', [before!.at])).length > 0,
    );
  }

  /** Runs SQL as the superuser on a new connection. Of several statements, the last gives the rows. */
  query<Row = Record<string, unknown>>(sql: string, params?: unknown[]): Promise<Row[]> {
    return this.withClient(async (client) => [await client.query(sql, params)].flat().at(-1)!.rows as Row[]);
  }

  private async withClient<T>(use: (client: pg.Client) => Promise<T>): Promise<T> {
    const client = new pg.Client({
      host: this.host,
      port: this.port,
      user: 'postgres',
      password: this.options.superuserPassword,
      database: 'postgres',
      application_name: 'operator',
      ssl: false,
      connectionTimeoutMillis: PATIENCE_MS,
    });
    // The running call rejects with the same error.
    client.on('error', () => {});
    try {
      await client.connect();
      return await use(client);
    } finally {
      await client.end();
    }
  }

  private async makeStandbyOf({ host, port }: PostgresServer): Promise<void> {
    const login = `user=postgres password=${this.options.superuserPassword} application_name=${this.name}`;
    this.settings.primary_conninfo = `host=${host} port=${port} ${login}`;
    // Once promoted it has no standby of its own, and must not wait for one.
    this.settings.synchronous_standby_names = '';
    await this.options.workspace.write(join(this.dataDir, 'standby.signal'), '');
  }

  private writeSettings(): Promise<void> {
    const lines = Object.entries(this.settings).map(
      ([name, value]) => `${name} = '${String(value).replace(/['\\]/g, '$&$&')}'\n`,
    );
    return this.options.workspace.write(join(this.dataDir, 'postgresql.conf'), lines.join(''));
  }

  private async end(send: (child: ChildProcess) => void): Promise<void> {
    if (!this.child) return;
    const exited = once(this.child, 'exit');
    send(this.child);
    await exited;
  }

  private async waitFor(goal: string, reached: () => Promise<boolean>, intervalMs = 20): Promise<void> {
    for (const deadline = Date.now() + PATIENCE_MS; !(await reached()); await delay(intervalMs)) {
      if (this.child && Date.now() < deadline) continue;
      throw new Error(`PostgreSQL on ${this.name} did not ${goal}:\n${this.logs().slice(-2000)}`);
    }
  }
}
