// Asks the server what a statement can do, where its text cannot tell.
import { OutriggerError } from '#errors/errors.js';
import { Lru } from '../lru.js';
import { classify, wordsOf } from '../sql/classify.js';
import { isSymbol, readTokens, type Token } from '../sql/tokens.js';
import { dialect } from './dialect.js';
import type { Querier } from './session-settings.js';
import { keyOf, MAX_AGE_MS } from './statements.js';

/** Volatile only because their result varies. */
const HARMLESS =
  `random random_normal gen_random_uuid uuid_generate_v4 uuidv4 uuidv7 clock_timestamp timeofday
  currval lastval pg_sleep pg_sleep_for pg_sleep_until pg_is_in_recovery pg_relation_size pg_table_size
  pg_indexes_size pg_total_relation_size pg_database_size`.split(/\s+/);

// Goes by names in every schema, so the answer holds for any search_path. Views and row policies are followed.
const REACHES_VOLATILE = `
  with recursive reached (kind, id) as (
    select 'relid' collate "C", oid from pg_catalog.pg_class where relname = any ($1)
    union
    select found[1], found[2]::pg_catalog.oid from reached,
      lateral (select ev_action::pg_catalog.text as tree from pg_catalog.pg_rewrite where ev_class = id and ev_type = '1'
        union all select polqual::pg_catalog.text from pg_catalog.pg_policy where polrelid = id) as definitions,
      pg_catalog.regexp_matches(tree, ':(relid|funcid|opfuncid) ([0-9]+)', 'g') as found
    where kind = 'relid')
  select from pg_catalog.pg_proc
  where provolatile = 'v' and proname <> all ($4) and (proname = any ($2) or oid = any (array(
    select id from reached where kind <> 'relid'
    union all select oprcode::pg_catalog.oid from pg_catalog.pg_operator
    where oid >= 16384 and pg_catalog.strpos($3, oprname::pg_catalog.text) > 0)))
  limit 1`;

const WAITS_FOR_STANDBY = `select where pg_catalog.current_setting('synchronous_standby_names') <> ''
  and not pg_catalog.pg_is_in_recovery()`;

const NEVER_COMMITS_A_WRITE = new Set(['SET', 'RESET', 'SHOW', 'FETCH', 'MOVE', 'CLOSE', 'ROLLBACK']);
const REMEMBERED = 200;

/** What one connection knows of its statements' side effects. */
export class Effects {
  private readonly recent = new Lru<string, { pure: boolean; expiresAt: number }>(REMEMBERED);

  constructor(private readonly connection: Querier) {}

  /** Whether a SELECT calls nothing that can have a side effect, so that it may be stopped before its end. */
  async isPure(sql: string): Promise<boolean> {
    const key = keyOf(sql);
    const known = this.recent.get(key);
    if (known && known.expiresAt > performance.now()) return known.pure;
    const pure = await this.ask(await readTokens(sql, dialect.syntax));
    this.recent.set(key, { pure, expiresAt: performance.now() + MAX_AGE_MS });
    return pure;
  }

  /** For after DDL. */
  forget(): void {
    this.recent.clear();
  }

  /**
   * For a commit that succeeded after a cancel was sent. The cancel may have ended its wait for a synchronous
   * standby, which the server reports only by a warning that a session can turn off. `texts` are the
   * statements that committed by themselves; without them it was a transaction.
   */
  async mayBeUnconfirmed(texts?: readonly string[]): Promise<boolean> {
    const selects: Token[][] = [];
    let writes = texts === undefined;
    for (const sql of texts ?? []) {
      const tokens = await readTokens(sql, dialect.syntax);
      const words = wordsOf(tokens);
      if (NEVER_COMMITS_A_WRITE.has(words[0] ?? '')) continue;
      if ((writes = classify(tokens, words) !== 'select')) break;
      selects.push(tokens);
    }
    if (!writes && selects.length === 0) return false;
    try {
      if (!(await commitsWaitForStandby(this.connection))) return false;
      return writes || !(await this.ask(selects.flat()));
    } catch {
      return true;
    }
  }

  private async ask(tokens: readonly Token[]): Promise<boolean> {
    const { names, functions, symbols } = namesIn(tokens);
    const params = [names, functions, symbols, HARMLESS];
    const types = ['name[]', 'name[]', 'text', 'name[]'];
    return (await this.connection.query(REACHES_VOLATILE, params, types)).length === 0;
  }
}

export async function commitsWaitForStandby(connection: Querier): Promise<boolean> {
  return (await connection.query(WAITS_FOR_STANDBY)).length > 0;
}

/** Every word that can name something, those that can name a function, and the symbols. */
export function namesIn(tokens: readonly Token[]): { names: string[]; functions: string[]; symbols: string } {
  const names = new Set<string>();
  const functions = new Set<string>();
  const symbols: string[] = [];
  for (const [index, token] of tokens.entries()) {
    if (token.type === 'symbol') symbols.push(token.text);
    if (token.type !== 'word' && token.type !== 'name') continue;
    const name =
      token.type === 'name'
        ? token.text.slice(1, -1).replaceAll('""', '"')
        : token.text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
    names.add(name);
    // `row.name` can be a call too.
    if (isSymbol(tokens[index + 1], '(') || isSymbol(tokens[index - 1], '.')) functions.add(name);
  }
  return { names: [...names], functions: [...functions], symbols: symbols.join('') };
}

export function unconfirmedCommit(more = ''): OutriggerError {
  return new OutriggerError(
    'outcome_unknown',
    `The commit was cancelled before a synchronous standby confirmed it. The primary has it, and a failover could still lose it.${more}`,
  );
}
