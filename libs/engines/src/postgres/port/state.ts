// A client's settings and role: read from the backend that it leaves, and applied to the next.
import { ConnectionLostError, OutriggerError } from '#errors/errors.js';
import type { PinReason } from '../../port.js';
import type { Backend, SessionRecord } from './backend.js';
import { isSettingName, type Hints } from './hints.js';
import { probeStatements } from './probe-sql.js';
import { QuietFunctions } from './quiet-functions.js';

const APPLY = 'select pg_catalog.set_config($1, $2, false)';

/** SET TRANSACTION leaves these marked as the session's. */
const OF_A_TRANSACTION = /^transaction_(isolation|read_only|deferrable)$/;
/** A backend that has used a temporary table refuses it. */
const IMMOVABLE_SETTING = 'temp_buffers';
const NOT_PERMITTED = '42501';
const MAX_NAMES = 4096;
const MAX_POSSIBLE_NAMES = 256;
/** With more source than this, functions take too long to read at every probe. */
const FEW_FUNCTIONS_BYTES = 20_000;

/** The custom settings that a datasource's functions name. A trigger can set them with no hint in any text. */
export class FunctionSettings {
  names: readonly string[] = [];
  readonly quiet = new QuietFunctions();
  /** Off once a string has named a setting that only superusers may read, which fails the whole probe. */
  readsStrings = true;
  private sourceBytes = 0;
  private readAt = -Infinity;

  isStale(mayHaveRunOne: boolean): boolean {
    const freshMs = !mayHaveRunOne ? 10_000 : this.sourceBytes > FEW_FUNCTIONS_BYTES ? 1000 : 0;
    return performance.now() - this.readAt >= freshMs;
  }

  add(names: string[], sourceBytes: number): void {
    this.names = [...new Set([...this.names, ...names])].slice(-MAX_NAMES);
    this.sourceBytes = sourceBytes;
    this.readAt = performance.now();
  }
}

/** Reads what the login has left on a new backend, with the settings that a pooler may have `dropped`, and scrubs it. */
export async function setUpBackend(
  backend: Backend,
  functions: FunctionSettings,
  dropped: [name: string, value: string][],
): Promise<void> {
  const roleLast = [...dropped].sort(([a], [b]) => Number(a === 'role') - Number(b === 'role'));
  if (dropped.length > 0) await backend.ask([[APPLY, ...roleLast]]);
  const state = new SessionState('', functions, () => dropped.map(([name]) => name).filter(isSettingName));
  await state.probe(backend);
  const { record } = state;
  if (!record)
    throw new OutriggerError('sql_error', 'The settings of a new server connection could not be read.');
  // A pooler sets the name that the backend logged in with, which is not to hide a client's.
  if (backend.pooledPid !== undefined) record.settings.delete('application_name');
  backend.loginRecord = record;
  await backend.scrub();
}

export class SessionState {
  pins: readonly PinReason[] = [];
  hinted = false;
  /** The record is known to be behind, or may be for all that is known of a function. */
  unrecorded = false;
  /** It will be once the client has an answer, and once the open transaction commits. */
  private lasting = false;
  private changing = false;
  /** A change has been committed, so that a probe is sure to find something. */
  changed = false;
  /** Since the latest probe it has called a function, or done something that can fire a trigger. */
  mayHaveRunFunction = true;
  /** Undefined until the first probe. */
  record: SessionRecord | undefined;
  /** Custom settings that exist, or have been named since the latest probe. */
  private names = new Set<string>();
  /** What it had been told of the reported settings that differ from that now. */
  private readonly displaced = new Map<string, string | undefined>();
  private tooManyNames = false;
  private readsSequence = false;

  constructor(
    private readonly applicationName: string,
    private readonly functions: FunctionSettings,
    private readonly operatorNames: () => readonly string[],
  ) {}

  note(hints: Hints): void {
    for (const name of hints.settings) this.addName(name, true);
    this.noteChange(hints.changesSession);
    if (!hints.leavesState) return;
    for (const name of hints.functions) this.lasting ||= !this.functions.quiet.has(name);
    this.hinted = this.mayHaveRunFunction = true;
    this.readsSequence ||= hints.readsSequence;
    for (const name of hints.possibleSettings) this.addName(name, hints.setsConfig);
  }

  noteChange(change: Hints['changesSession']): void {
    if (change === 'no') return;
    this.hinted = true;
    if (change === 'yes') this.lasting = true;
    else this.changing = true;
  }

  /** A function may have been made or replaced. */
  noteDefinition(): void {
    this.functions.quiet.forget();
  }

  /** The server reports a setting, which the end of the transaction may put back. */
  noteReport(name: string, before: string | undefined, value: string): void {
    this.hinted = true;
    if (!this.displaced.has(name)) this.displaced.set(name, before);
    if (this.displaced.get(name) === value) this.displaced.delete(name);
  }

  /** Until then the client cannot count on what its statement has left, and a rerun would leave it again. */
  answered(): void {
    this.unrecorded ||= this.lasting;
  }

  /** Before the reports that the end of a transaction brings. */
  committed(): void {
    if (this.changing) this.unrecorded = this.changed = true;
  }

  /** A transaction has ended on the backend, and may have committed. */
  settle(): void {
    if (!this.changing && this.displaced.size === 0) return;
    this.unrecorded = this.changed = true;
    this.changing = false;
    this.displaced.clear();
  }

  /** The open transaction is lost, and its changes with it. */
  abandon(): void {
    this.changing = this.lasting = false;
    this.displaced.clear();
  }

  /** Looks for names among the values in the body of a Bind. */
  noteValues(body: Buffer, { setsConfig }: Hints): void {
    let at = body.indexOf(0, body.indexOf(0) + 1) + 1;
    if (at + 2 > body.length) return;
    at += 2 + 2 * body.readUInt16BE(at) + 2;
    while (at + 4 < body.length) {
      const length = Math.max(0, body.readInt32BE(at));
      at += 4 + length;
      const value = length < 256 ? body.toString('latin1', at - length, at) : '';
      if (isSettingName(value) && !/[\x80-\xff]/.test(value)) this.addName(value, setsConfig);
    }
  }

  /** Resolves to the names of the backend's prepared statements, or to undefined if the server refused the probe. */
  async probe(backend: Backend): Promise<Set<string> | undefined> {
    const { functions } = this;
    const readFunctions = functions.isStale(this.mayHaveRunFunction);
    const { readsStrings } = functions;
    const given = new Set([...this.names, ...this.operatorNames(), ...functions.names]);
    const { hasTemporarySchema } = backend;
    const statements = probeStatements({
      names: [...given],
      functions: !readFunctions ? 'nowhere' : readsStrings ? 'in any string' : 'after set',
      temporaryObjects: hasTemporarySchema,
      lastval: this.readsSequence,
    });
    const readSources = this.mayHaveRunFunction && functions.quiet.isStale;
    if (readSources) statements.push(functions.quiet.question);
    this.changed = false;
    let rows;
    try {
      rows = withoutDefined(await backend.ask(statements));
    } catch (error) {
      if (error instanceof ConnectionLostError) throw error;
      if (readFunctions && readsStrings && (error as OutriggerError).fields?.sqlState === NOT_PERMITTED) {
        const listed = await this.probeWithoutStrings(backend);
        if (listed) return listed;
      }
      this.pins = ['unknown'];
      // One from a text that was not in the client's encoding would fail every later probe too.
      for (const name of this.names)
        if (/[\x80-\xff]/.test(name) && !this.record?.settings.has(name)) this.names.delete(name);
      return undefined;
    }
    if (!hasTemporarySchema && rows.some(([kind]) => kind === 'temporary')) {
      backend.hasTemporarySchema = true;
      return this.probe(backend);
    }
    if (readFunctions) {
      const found = rows.filter(
        ([kind, name]) => kind === 'custom' && !given.has(name!) && isSettingName(name!),
      );
      const ascii = found.map(([, name]) => name!).filter((name) => !/[\x80-\xff]/.test(name));
      functions.add(ascii, Number(rows.find(([kind]) => kind === 'functions')![2]));
    }
    if (readSources) functions.quiet.learn(rows);
    return this.keep(rows);
  }

  /** The encoding goes first, since the other values are in it, and the role last, since it may lack rights. */
  async apply(backend: Backend): Promise<void> {
    const login = backend.loginRecord;
    const { settings, user, role } = this.record ?? login;
    if (!this.record) for (const name of settings.keys()) if (isSettingName(name)) this.addName(name, true);
    const values = [...settings].sort(
      ([a], [b]) => Number(b === 'client_encoding') - Number(a === 'client_encoding'),
    );
    if (!settings.has('application_name')) values.push(['application_name', this.applicationName]);
    const otherUser = user !== backend.parameters.get('session_authorization');
    if (otherUser) values.push(['session_authorization', user]);
    if (role !== 'none' || login.role !== 'none') values.push(['role', role]);
    await backend.ask([[APPLY, ...values]]);
  }

  /** A reset gives the backend's own name, since clients of every name share it. */
  async restoreApplicationName(backend: Backend): Promise<void> {
    await backend.ask([[APPLY, ['application_name', this.applicationName]]]);
  }

  private async probeWithoutStrings(backend: Backend): Promise<Set<string> | undefined> {
    this.functions.readsStrings = false;
    const listed = await this.probe(backend);
    // If it fails again, the strings were not the cause.
    this.functions.readsStrings = listed === undefined;
    return listed;
  }

  private keep(rows: (string | null)[][]): Set<string> {
    const pins = new Set<PinReason>(this.tooManyNames ? ['size'] : []);
    const statements = new Set<string>();
    const record = { settings: new Map<string, string>(), user: '', role: 'none' };
    this.names = new Set();
    for (const [kind, name, value] of rows as [string, string, string | null][]) {
      if (kind === 'functions' || kind === 'leaving') continue;
      if (kind === 'statement') statements.add(name);
      else if (kind === 'identity') [record.user, record.role] = [name, value!];
      else if (kind !== 'setting' && kind !== 'custom') pins.add(kind as PinReason);
      else if (name === IMMOVABLE_SETTING) pins.add('setting');
      else if (value !== null && !OF_A_TRANSACTION.test(name)) {
        record.settings.set(name, value);
        if (kind === 'custom') this.names.add(name);
      }
    }
    this.record = record;
    this.pins = [...pins];
    this.hinted = this.unrecorded = this.mayHaveRunFunction = false;
    this.abandon();
    return statements;
  }

  private addName(name: string, likely: boolean): void {
    if (this.names.size < (likely ? MAX_NAMES : MAX_POSSIBLE_NAMES)) this.names.add(name);
    else if (likely && !this.names.has(name)) this.tooManyNames = true;
  }
}

/** A setting that the server knows is carried only if the session has set it, whoever names it. */
function withoutDefined(rows: (string | null)[][]): (string | null)[][] {
  const listed = rows.filter(([kind]) => kind === 'setting' || kind === 'defined');
  const known = new Set(listed.map(([, name]) => asciiLowerCase(name!)));
  return rows.filter(
    ([kind, name]) => kind !== 'defined' && (kind !== 'custom' || !known.has(asciiLowerCase(name!))),
  );
}

function asciiLowerCase(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => letter.toLowerCase());
}
