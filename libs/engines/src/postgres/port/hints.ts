// What a statement's text suggests. The words of strings and comments count too: a function body or a DO block
// is a string, and a hint too many costs only a probe or a round trip.
import { actionOf, actionOfHead, liftsReadOnly, mayEndLater, queryActionOf, type Action } from './actions.js';

export interface Hints {
  /** As the text of a Parse, and as that of a Query. */
  action: Action;
  queryAction: Action;
  /** It starts with ROLLBACK, of any kind. */
  rollsBack: boolean;
  liftsReadOnly: boolean;
  /** The text itself shows that it changes the session: once its transaction commits, or whatever becomes of that. */
  changesSession: 'no' | 'if committed' | 'yes';
  /** Each SET in it lasts only for the transaction. */
  setsLocally: boolean;
  /**
   * It can act with no transaction id, and with no tag to show it: by a function, as one that notifies does, or by a
   * write to a foreign table inside another statement.
   */
  mayActElsewhere: boolean;
  /** It calls dblink, whose work stands whatever becomes of the transaction. */
  actsOutside: boolean;
  /** The unfamiliar names that it may call. */
  functions: string[];
  /** It calls a function that is not known to leave nothing in the session, or names temporary objects. */
  leavesState: boolean;
  /** It asks for something that cannot move to another backend. */
  mayPin: boolean;
  /** It names `set_config`, so a bound value may be a setting's name. */
  setsConfig: boolean;
  /** It names `lastval` or `currval`. */
  readsSequence: boolean;
  copies: boolean;
  begins: boolean;
  /** SQL that refers to prepared statements needs their names to be taken, or the statements themselves. */
  needs: 'nothing' | 'names' | 'statements' | 'all';
  /** Custom settings that it probably sets, and strings that only look like their names. */
  settings: string[];
  possibleSettings: string[];
}

/** Words that come before a parenthesis and leave nothing: syntax, types and common functions. */
const HARMLESS = new Set(
  `all and any array as between by case cast conflict cube distinct else except exists filter from group grouping
  having ilike in intersect is join lateral like limit materialized not offset on only operator or over returning
  rollup row select set sets some then union using value values when where with
  bit char character decimal interval numeric time timestamp timestamptz varchar varying
  abs age array_agg array_length array_position array_to_string avg bool_and bool_or btrim cardinality ceil
  char_length clock_timestamp coalesce concat concat_ws count current_database current_schema current_setting
  date date_part date_trunc decode dense_rank encode extract first_value floor format gen_random_uuid
  generate_series greatest json_agg json_build_array json_build_object json_object_agg jsonb_agg
  jsonb_array_elements jsonb_build_array jsonb_build_object jsonb_object_agg jsonb_set lag lead least left length
  lower lpad ltrim max md5 min mod nextval now nullif pg_advisory_xact_lock pg_backend_pid pg_is_in_recovery
  pg_notify pg_sleep pg_try_advisory_xact_lock position power random rank regexp_replace repeat replace right round
  row_number row_to_json rpad rtrim split_part sqrt string_agg strpos substr substring sum to_char to_date to_json
  to_jsonb to_timestamp to_tsquery to_tsvector trim trunc unnest upper version`.split(/\s+/),
);

const WORD = /([A-Za-z_"\x80-\xff][\w$".\x80-\xff]*)(\s*\()?/g;
const SETTING_NAME = /^[A-Za-z_\x80-\xff][\w$\x80-\xff]*(\.[A-Za-z_\x80-\xff][\w$\x80-\xff]*)+$/;
const LASTING = /advisory_(un)?lock|\b(lastval|currval)\b/i;
const LASTING_IF_COMMITTED =
  /\b(create|into|replace|global|local)\s+temp(orary)?\b|pg_temp|\bwith\s+hold\b|\bupdate\s+(pg_catalog\.)?pg_settings/i;
const LOCAL_SET_CONFIG = /set_config\s*\((?:[^()']|'[^']*'|\([^()]*\)){1,400},\s*true\s*\)/gi;
const SESSION_SET = /\bset\b(?!\s+(local|transaction|constraints)\s)/i;
/** What comes before the UPDATE of a locking clause. */
const LOCKS_ROWS = /^(for|key)[ \t]+$/i;
const MAX_FUNCTIONS = 64;
const PINS =
  /(^|;|\*\/)\s*(listen|prepare(?!\s+transaction\b))\s|advisory_lock(_shared)?\s*\(|\swith\s+hold\s+for\b/i;
const MAKES_TEMPORARY = /\b(create|into|replace|global|local)\s+temp(orary)?\s+(?!\(|values\b|select\b)\S/i;
const DROPS_AT_COMMIT = /\bon\s+commit\s+drop\b/i;
const MAX_NAME_BYTES = 200;
const MAX_POSSIBLE_SETTINGS = 64;
const CACHED_TEXT_BYTES = 2048;
const CACHED_TEXTS = 1000;
const cache = new Map<string, Hints>();

export function isSettingName(text: string): boolean {
  return text.length <= MAX_NAME_BYTES && SETTING_NAME.test(text);
}

/** The result is shared, and must not be changed. */
export function hintsOf(sql: string): Hints {
  if (sql.length > CACHED_TEXT_BYTES) return scan(sql);
  let hints = cache.get(sql);
  if (hints) return hints;
  if (cache.size === CACHED_TEXTS) cache.clear();
  cache.set(sql, (hints = scan(sql)));
  return hints;
}

/** For the head of a text that comes in pieces. */
export function hintsOfHead(sql: string): Hints {
  const hints = hintsOf(sql);
  const { action, queryAction } = hints;
  const asQuery = queryAction === 'opaque' || queryAction === 'begin' ? queryAction : 'other';
  // A comment that ends the head can have a statement behind it.
  const opaque = actionOfHead(action) === 'opaque' || mayEndLater(sql);
  return {
    ...hints,
    action: actionOfHead(action),
    queryAction: opaque ? 'opaque' : asQuery,
    setsLocally: false,
    mayActElsewhere: true,
  };
}

/** Adds a later piece of a text. */
export function mergeHints(a: Hints, piece: string): Hints {
  const b = hintsOf(piece);
  return {
    ...a,
    queryAction: mayEndLater(piece) ? 'opaque' : a.queryAction,
    changesSession:
      a.changesSession === 'yes' || b.changesSession === 'no' ? a.changesSession : b.changesSession,
    actsOutside: a.actsOutside || b.actsOutside,
    functions: [...new Set([...a.functions, ...b.functions])].slice(0, 4096),
    leavesState: a.leavesState || b.leavesState,
    setsConfig: a.setsConfig || b.setsConfig,
    readsSequence: a.readsSequence || b.readsSequence,
    copies: a.copies || b.copies,
    settings: [...new Set([...a.settings, ...b.settings])].slice(0, 4096),
  };
}

function scan(sql: string): Hints {
  const hints: Hints = {
    action: 'opaque',
    queryAction: 'opaque',
    rollsBack: /^\s*(rollback|abort)\b/i.test(sql),
    liftsReadOnly: liftsReadOnly(sql),
    changesSession: 'no',
    setsLocally: !SESSION_SET.test(sql),
    mayActElsewhere: false,
    actsOutside: false,
    functions: [],
    leavesState: false,
    mayPin: PINS.test(sql) || (MAKES_TEMPORARY.test(sql) && !DROPS_AT_COMMIT.test(sql)),
    setsConfig: false,
    readsSequence: false,
    copies: false,
    begins: false,
    needs: 'nothing',
    settings: [],
    possibleSettings: [],
  };
  let previous = '';
  let previousAt = 0;
  /** From a SET to its `=`, a dotted name is taken for a setting. */
  let afterSet = false;
  let mayNestWrite = false;
  WORD.lastIndex = 0;
  for (let match; (match = WORD.exec(sql));) {
    const name = match[1]!.replaceAll('"', '');
    if (afterSet && sql.slice(previousAt, match.index).includes('=')) afterSet = false;
    const dot = name.lastIndexOf('.');
    const word = name.slice(dot + 1).toLowerCase();
    if (match[2] && previous !== 'into' && !HARMLESS.has(word)) {
      hints.leavesState = true;
      hints.actsOutside ||= word.startsWith('dblink');
      if (hints.functions.length <= MAX_FUNCTIONS && !hints.functions.includes(word))
        hints.functions.push(word);
    }
    if (dot > 0 && name.length <= MAX_NAME_BYTES) {
      // A dollar quote's tags read as parts of the word.
      const before = sql[match.index - 1];
      const quoted = before === "'" || before === '$';
      const setting = before === '$' ? name.replace(/\$\w*\$$/, '').replace(/^\w+\$/, '') : name;
      if (/^pg_temp/i.test(name)) hints.leavesState = true;
      if (afterSet && isSettingName(setting)) hints.settings.push(setting);
      else if (quoted && hints.possibleSettings.length < MAX_POSSIBLE_SETTINGS && isSettingName(setting))
        hints.possibleSettings.push(setting);
      afterSet = false;
    }
    switch (word) {
      case 'set_config':
        hints.setsConfig = afterSet = true;
        break;
      case 'set':
        afterSet = true;
        break;
      case 'temp':
      case 'temporary':
      case 'pg_settings':
        hints.leavesState = true;
        break;
      case 'lastval':
      case 'currval':
        hints.readsSequence = true;
        break;
      case 'with':
      case 'explain':
      case 'copy':
        mayNestWrite = true;
        break;
      case 'insert':
      case 'update':
      case 'delete':
      case 'merge':
        hints.mayActElsewhere ||=
          mayNestWrite && !(word === 'update' && LOCKS_ROWS.test(sql.slice(previousAt, match.index)));
        break;
      case 'stdin':
      case 'stdout':
        hints.copies = true;
        break;
      case 'begin':
      case 'transaction':
        hints.begins ||= word === 'begin' || previous === 'start';
        break;
      case 'deallocate':
      case 'prepare':
        if (hints.needs === 'nothing') hints.needs = 'names';
        break;
      case 'execute':
        if (hints.needs !== 'all') hints.needs = 'statements';
        break;
      case 'pg_prepared_statements':
        hints.needs = 'all';
    }
    previous = word;
    previousAt = match.index;
  }
  hints.action = actionOf(sql, hints.leavesState);
  hints.queryAction = queryActionOf(sql, hints.action);
  hints.mayActElsewhere ||= hints.functions.some((name) => name !== 'set_config') || /pg_notify/i.test(sql);
  if (LASTING.test(sql) || hints.functions.length > MAX_FUNCTIONS) hints.changesSession = 'yes';
  else if (
    LASTING_IF_COMMITTED.test(sql) ||
    (hints.setsConfig && /set_config/i.test(sql.replace(LOCAL_SET_CONFIG, '')))
  )
    hints.changesSession = 'if committed';
  return hints;
}

const PLAIN_TAG =
  /^(SELECT|INSERT|UPDATE|DELETE|MERGE|BEGIN|START|COMMIT|ROLLBACK|SAVEPOINT|RELEASE|SHOW|FETCH|MOVE|COPY|NOTIFY)/;

/** Whether a command with this tag may have changed the session by itself. */
export function tagHints(tag: string): boolean {
  return !PLAIN_TAG.test(tag);
}

/** The same for what a probe would find, by the kinds of `Hints.changesSession`. */
export function tagChangesSession(tag: string, hints: Hints | undefined): Hints['changesSession'] {
  if (/^(PREPARE|DEALLOCATE|DO)\0/.test(tag)) return 'yes';
  if (tag === 'SET\0') return hints?.setsLocally ? 'no' : 'if committed';
  return /^(RESET|LISTEN|DISCARD)/.test(tag) ? 'if committed' : 'no';
}
