import type { BatchItem, BatchOptions, BatchOutcome, Result } from '../contract.js';
import { ConnectionLostError, OutriggerError } from '#errors/errors.js';
import { relisted } from '../sql/lists.js';
import { RowWriter } from '../values/row-writer.js';
import type { MysqlConnection } from './connection.js';
import type { Prepared, Sink } from './exchange.js';
import { doubtAboutReplica } from './killed.js';
import { IN_TRANSACTION, Messages } from './messages.js';
import { countsOnly, Output } from './output.js';
import type { Answers } from './params/answers.js';
import { literal, stringLiteral, type WireValue } from './params/encode.js';
import { ListsMisfit } from './params/lists.js';
import { analysed, answersFor, bind, needsAnswers, type Bound } from './params/typing.js';
import { cancelled } from './server-errors.js';
import type { Text } from './text.js';

interface Place {
  statementIndex: number;
  paramSetIndex: number;
}

/** A statement of a script, and the parameter set that it prepares for or runs. */
interface Line {
  place: Place;
  /** Absent for a PREPARE. */
  bound?: Bound;
}

const SCRIPT_LENGTH = 256 * 1024;
const NAME = 'outrigger_batch';
// What may return rows, be read in two ways, or outlive a kill with a made-up value.
const NOT_FOR_SCRIPTS = /\breturning\b|\/\*M?!|\\['"]|\b(get_lock|sleep|benchmark)\b/i;

/**
 * The server would run pipelined commands on past a failure, but it stops a script at one. So on MariaDB a
 * run of plain writes goes as a script of EXECUTEs, in which the caller's SQL and values are only literals.
 * Everything else goes a set at a time.
 */
export class Batch {
  private readonly outputs: Output[] = [];
  /** What holds until something other than a read or a write has run. */
  private readonly answers = new Map<Text, Answers>();
  private readonly texts = new Map<string, Text>();
  /** The set that runs next. */
  private place: Place = { statementIndex: 0, paramSetIndex: 0 };
  private prepared: { sql: string; statement: Prepared } | undefined;
  /** A script's own statements would change what ROW_COUNT() gives. */
  private readonly readsRowCount: boolean;

  constructor(
    private readonly connection: MysqlConnection,
    private items: readonly BatchItem[],
    private readonly options: BatchOptions,
  ) {
    this.readsRowCount = [...items.map(({ sql }) => sql), options.nextSql ?? ''].some((sql) =>
      /row_count/i.test(sql),
    );
  }

  async run(): Promise<BatchOutcome> {
    let error: Error | undefined;
    try {
      while (this.place.statementIndex < this.items.length) {
        if (!(await this.runScript())) await this.runOne();
      }
    } catch (failure) {
      error = failure as Error;
      if (error instanceof OutriggerError) Object.assign(error.fields, this.place);
    }
    this.releasePrepared();
    const results = this.outputs
      .filter(({ rowCounts }) => rowCounts.length > 0)
      .map((output): Result => ({ ...output.result(), rowCounts: output.rowCounts }));
    // Whatever became of the last step, earlier ones were sent.
    if (error instanceof ConnectionLostError && results.length > 0)
      error = new ConnectionLostError(error.message, true);
    return { results, error };
  }

  private async runOne(): Promise<void> {
    const { connection, place } = this;
    const { transactions } = connection;
    const bound = await this.bindAt(place);
    const { sql, verb, paramSets } = this.items[place.statementIndex]!;
    if (paramSets.length > 1 && bound.values.length > 0 && this.prepared?.sql !== bound.sql) {
      this.releasePrepared();
      this.prepared = { sql: bound.sql, statement: await connection.prepare(bound.sql) };
    }
    const output = this.outputAt(place);
    const begun = transactions.options;
    const prepared = this.prepared?.statement;
    const { count, written } = output.rows;
    try {
      await connection.run({ ...bound, verb, text: this.textOf(sql), output, prepared, inBatch: true });
    } catch (error) {
      if (output.rowCounts.length === place.paramSetIndex) output.rows.takeBack(count, written);
      throw error;
    }
    if (verb !== 'select' && verb !== 'dml') this.answers.clear();
    this.moveTo(this.after(place));
    // What follows a statement that commits by itself still belongs in a transaction.
    const goesOn = this.place.statementIndex < this.items.length || this.options.nextSql !== undefined;
    if (begun && connection.transaction === 'none' && goesOn) await transactions.begin(begun);
  }

  /** False if there is no run of sets here that a script would speed up. */
  private async runScript(): Promise<boolean> {
    const { connection } = this;
    const { lines, sql, end } = await this.writeScript();
    if (lines.filter(({ bound }) => bound).length < 2) return false;
    const commits = connection.transaction === 'none';
    const counts: Parameters<Sink['changed']>[] = [];
    let confirmed = 0;
    const sink = countsOnly((...count) => {
      counts.push(count);
      if (!connection.channel.cancelled) confirmed = counts.length;
    });
    const messages = new Messages().script(sql, sink);
    const { error, killed } = await connection.channel.exchange(messages, 1, commits);
    let done = counts.length;
    // Where a kill has hit a wait for a replica all the same, the script went on, so several sets can be in doubt.
    const first = lines.findIndex(({ bound }, index) => bound && index >= confirmed && index < done);
    const doubt = killed && commits && first >= 0 ? await doubtAboutReplica(connection.wire) : undefined;
    if (doubt) {
      const later = lines.slice(first + 1, done).filter(({ bound }) => bound).length;
      if (later > 0)
        doubt.message += ` So it is with the next ${later} parameter set(s), which have also run.`;
      if (error instanceof ConnectionLostError && done < lines.length)
        doubt.message += ' The connection ended, so later sets may have committed too.';
      done = first;
    }
    for (let index = 0; index < done; index++) this.record(lines[index]!, counts[index]!);
    this.moveTo(lines[done]?.place ?? end);
    if (doubt) throw doubt;
    if (error) throw await connection.afterError(error);
    if (done < lines.length) throw cancelled();
    if (connection.wire.settingsChanged) await connection.followSettings();
    return true;
  }

  private record({ place, bound }: Line, [count, insertId, warnings]: Parameters<Sink['changed']>): void {
    if (!bound) return;
    const output = this.outputAt(place);
    output.changed(count, insertId, warnings);
    output.completed();
    for (const warning of bound.warnings) output.warn(warning);
    // The next statement has replaced their text.
    if (warnings > 0)
      output.warn({
        message: `Parameter set ${place.paramSetIndex} raised ${warnings} warning(s). Run it alone to read them.`,
      });
  }

  private async writeScript(): Promise<{ lines: Line[]; sql: string; end: Place }> {
    const lines: Line[] = [];
    let [sql, end, preparedSql] = ['', this.place, ''];
    const room = Math.min(SCRIPT_LENGTH, this.connection.channel.scriptRoom);
    // So that it need not wait for the answer to START TRANSACTION.
    if (this.connection.beginIsPending) {
      sql = IN_TRANSACTION;
      lines.push({ place: end });
    }
    for (
      let item;
      (item = this.items[end.statementIndex]) && this.isScriptable(item);
      end = this.after(end)
    ) {
      // A set that cannot be sent fails when its turn comes, after those before it have run.
      const bound = await this.bindAt(end).catch(() => undefined);
      if (!bound || sql.length + sizeOf(bound.values) + 2 * Buffer.byteLength(bound.sql) > room) break;
      if (bound.sql !== preparedSql) {
        sql += `PREPARE ${NAME} FROM ${stringLiteral((preparedSql = bound.sql))};`;
        lines.push({ place: end });
      }
      const { values } = bound;
      sql += `EXECUTE ${NAME}${values.length > 0 ? ' USING ' : ''}${values.map(literal).join()};`;
      lines.push({ place: end, bound });
    }
    return { lines, sql, end };
  }

  private isScriptable({ sql, verb }: BatchItem): boolean {
    const { wire, transactions } = this.connection;
    if (!wire.extended || this.readsRowCount || transactions.options?.readOnly) return false;
    return verb === 'dml' && !NOT_FOR_SCRIPTS.test(sql);
  }

  private async bindAt({ statementIndex, paramSetIndex }: Place): Promise<Bound> {
    const { answers, connection } = this;
    const { sql, paramSets, ...item } = this.items[statementIndex]!;
    const given = { ...item, params: paramSets[paramSetIndex]! };
    const text = this.textOf(sql);
    const analysing = analysed(text, given, connection.channel);
    if (analysing) await analysing;
    const known = answers.get(text);
    if ((!known || (given.lists && !known.forLists)) && needsAnswers(text, given))
      answers.set(text, await answersFor(connection, text, given));
    try {
      return bind(text, given, answers.get(text), connection);
    } catch (error) {
      if (!(error instanceof ListsMisfit)) throw error;
      this.items = this.items.map((each, at) =>
        at === statementIndex ? relisted(each, error.types)! : each,
      );
      return this.bindAt({ statementIndex, paramSetIndex });
    }
  }

  private textOf(sql: string): Text {
    if (!this.texts.has(sql)) this.texts.set(sql, this.connection.texts.get(sql));
    return this.texts.get(sql)!;
  }

  private outputAt({ statementIndex }: Place): Output {
    const { verb } = this.items[statementIndex]!;
    return (this.outputs[statementIndex] ??= new Output(
      new RowWriter(this.options.rows),
      verb,
      this.connection.zone,
    ));
  }

  private after({ statementIndex, paramSetIndex }: Place): Place {
    return paramSetIndex + 1 < this.items[statementIndex]!.paramSets.length
      ? { statementIndex, paramSetIndex: paramSetIndex + 1 }
      : { statementIndex: statementIndex + 1, paramSetIndex: 0 };
  }

  private moveTo(place: Place): void {
    if (place.statementIndex !== this.place.statementIndex) this.releasePrepared();
    this.place = place;
  }

  private releasePrepared(): void {
    if (this.prepared) this.connection.release(this.prepared.statement);
    this.prepared = undefined;
  }
}

/** At least as long as the values are as literals. A character can be three bytes, and a byte two digits. */
function sizeOf(values: readonly WireValue[]): number {
  return values.reduce(
    (sum, { value }) =>
      sum + 40 + (typeof value === 'string' || Buffer.isBuffer(value) ? 6 * value.length : 0),
    0,
  );
}
