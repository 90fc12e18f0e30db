import type { BatchItem, BatchOptions, BatchOutcome, Result } from '../contract.js';
import { ConnectionLostError, OutriggerError, unsent } from '#errors/errors.js';
import { relisted } from '../sql/lists.js';
import { RowWriter } from '../values/row-writer.js';
import type { PostgresConnection } from './connection.js';
import { commitsWaitForStandby, unconfirmedCommit } from './effects.js';
import { encodeParams } from './encode.js';
import { Exchange } from './exchange.js';
import { Messages, SCRATCH } from './messages.js';
import { Output } from './output.js';
import { failIfMisread } from './remembered-types.js';
import { isPlain, segmentAt, type Segment } from './segments.js';
import { guardFor, type Plan } from './statements.js';

const BRACKET = 'outrigger_t';

interface Place {
  statementIndex: number;
  paramSetIndex: number;
}

/** The messages up to one Sync. */
interface Round {
  messages: Messages;
  steps: (Output | undefined)[];
  /** One for each parameter set. */
  places: Place[];
  /** Why the set after the last cannot be sent. */
  unsendable?: Error;
}

/** Pipelines a batch, a segment at a time: one round trip describes its items, and one runs them. */
export class Batch {
  private readonly results: Result[] = [];
  /** Outside a transaction, each set commits by itself. */
  private readonly commitsEach: boolean;
  /**
   * Several sets may go in one write. Not where each commits and waits for a synchronous standby: a cancel that
   * ends such a wait is no error, so the server would go on with the sets behind it.
   */
  private pipelines = true;
  /** The item whose types the server has refused. Its second try is its last. */
  private refused: number | undefined;
  /** The next segment, whose describing went out behind the one before it. */
  private ahead: { segment: Segment; described: Exchange } | undefined;

  constructor(
    private readonly connection: PostgresConnection,
    private items: readonly BatchItem[],
    private readonly options: BatchOptions,
    private readonly mayAssumeTypes: boolean,
  ) {
    this.commitsEach = connection.transaction === 'none';
  }

  async run(): Promise<BatchOutcome> {
    try {
      if (
        this.commitsEach &&
        (this.items.length > 1 || this.items.some(({ paramSets }) => paramSets.length > 1))
      )
        this.pipelines = !(await commitsWaitForStandby(this.connection).catch(unsent));
      while (this.results.length < this.items.length) {
        const segment = this.ahead?.segment ?? this.segmentAt(this.results.length);
        const plans = await this.plan(segment);
        if (!this.relist(segment, plans)) await this.runSegment(segment, plans);
      }
      return { results: this.results };
    } catch (error) {
      return { results: this.results, error: error as Error };
    }
  }

  private segmentAt(first: number): Segment {
    const { hints } = this.connection.planner;
    const end = this.pipelines ? this.items.length : first + 1;
    return segmentAt(this.items, first, end, this.commitsEach, ({ sql, paramSets }) =>
      this.options.rawText ? [] : hints.get(sql, paramSets),
    );
  }

  private async plan({ first, items, hinted, toDescribe }: Segment): Promise<Plan[]> {
    const { connection, ahead } = this;
    this.ahead = undefined;
    const failed = (error: Error, offset: number): never =>
      unsent(located(error, { statementIndex: first + offset, paramSetIndex: 0 }));
    if (items[0]!.types) {
      const statement = { ...items[0]!, params: [] };
      return [await connection.planner.describeScratch(statement).catch((error: Error) => failed(error, 0))];
    }
    // DDL can outdate even a description that is one round trip old. In a transaction, types are compared afterwards.
    const guarded = (params: Plan['params'], offset: number): Plan => ({
      params,
      guardTypeIds: this.commitsEach && first + offset !== this.refused ? guardFor(params) : undefined,
    });
    if (toDescribe.length === 0) return hinted.map((params, offset) => guarded(params!, offset));
    const assumed =
      this.mayAssumeTypes && connection.planner.assumeTypes(items.filter((_, offset) => !hinted[offset]));
    if (assumed) return items.map(({ sql }, offset) => ({ params: hinted[offset] ?? assumed.get(sql)! }));

    const { error, described = [] } = ahead?.described ?? (await connection.exchange(describing(toDescribe)));
    // Outside a transaction only the first item of a segment is described, so none before the fault is left out.
    if (error) failed(error, Math.max(0, items.map(({ sql }) => sql).indexOf(toDescribe[described.length]!)));
    await connection.catalog.learn(described.flatMap(({ paramTypeIds }) => paramTypeIds)).catch(unsent);
    const byText = new Map(described.map(({ paramTypeIds }, index) => [toDescribe[index], paramTypeIds]));
    return items.map(({ sql }, offset) =>
      guarded(hinted[offset] ?? byText.get(sql)!.map((typeId) => connection.catalog.get(typeId)), offset),
    );
  }

  /** True if an item had to be written anew, so that the segment needs planning again. */
  private relist({ first, items }: Segment, plans: readonly Plan[]): boolean {
    const { hints } = this.connection.planner;
    let all: BatchItem[] | undefined;
    for (const [offset, item] of items.entries()) {
      try {
        const rewritten = relisted(item, plans[offset]!.params);
        if (!rewritten) continue;
        hints.forget(item.sql);
        (all ??= [...this.items])[first + offset] = rewritten;
      } catch (error) {
        unsent(located(error as Error, { statementIndex: first + offset, paramSetIndex: 0 }));
      }
    }
    this.items = all ?? this.items;
    return all !== undefined;
  }

  private async runSegment(segment: Segment, plans: readonly Plan[]): Promise<void> {
    const { connection, options } = this;
    const outputs = plans.map(
      () => new Output(new RowWriter(options.rows), connection.catalog, options.rawText),
    );
    for (const [offset, { params }] of plans.entries()) {
      const item = segment.items[offset]!;
      if (item.paramSets.length > 1) outputs[offset]!.ends = [];
      for (const set of item.paramSets) {
        const encoding = connection.encodeAhead(set, params, item);
        if (encoding) await encoding;
      }
    }
    const setsDone = new Map<number, number>();
    let error: Error | undefined;
    for (const round of this.rounds(segment, plans, outputs)) {
      const outcome = await this.runRound(round, segment);
      for (const place of round.places.slice(0, outcome.finished))
        setsDone.set(place.statementIndex, place.paramSetIndex + 1);
      if ((error = outcome.error)) break;
    }
    if (error && this.commitsEach && connection.transaction !== 'none')
      await connection.rollback().catch(() => undefined);

    const firstHeld = outputs.find(({ needsTypes }) => needsTypes);
    for (const [offset, output] of outputs.entries()) {
      const done = setsDone.get(segment.first + offset);
      if (done === undefined) break;
      connection.planner.hints.set(segment.items[offset]!.sql, output.paramTypeIds);
      const misread = await failIfMisread(
        connection,
        segment.items[offset]!.paramSets,
        plans[offset]!,
        output,
      );
      if (misread) throw located(misread, { statementIndex: segment.first + offset, paramSetIndex: 0 });
      if (done < segment.items[offset]!.paramSets.length) output.keepFirst(done);
      await connection.completeOutput(output, false, output === firstHeld ? outputs : undefined);
      this.results.push({ ...output.result(), rowCounts: output.rowCounts });
    }
    if (!error) return;
    const failed = this.results.length - segment.first;
    const byGuard = plans[failed]?.guardTypeIds && !outputs[failed]!.paramTypeIds && refusesTypes(error);
    if (!byGuard) throw error;
    // Nothing of the item has run, and it is described next.
    connection.planner.hints.forget(segment.items[failed]!.sql);
    this.refused = this.results.length;
    this.ahead = undefined;
  }

  /**
   * Outside a transaction, a pipelined read or write gets its own BEGIN and COMMIT, so that a failure skips the rest.
   * Anything else may need to commit by itself, as a procedure can, and takes a round for each set.
   */
  private *rounds({ first, items }: Segment, plans: readonly Plan[], outputs: Output[]): Generator<Round> {
    const bracketed = this.commitsEach && this.pipelines && isPlain(items[0]!);
    const newRound = (): Round => ({ messages: new Messages(), steps: [], places: [] });
    let round = newRound();
    for (const [offset, item] of items.entries()) {
      const { sql, paramSets } = item;
      const plan = plans[offset]!;
      for (const [paramSetIndex, params] of paramSets.entries()) {
        const place = { statementIndex: first + offset, paramSetIndex };
        if (this.commitsEach && !bracketed && paramSetIndex > 0) {
          yield round;
          round = newRound();
        }
        let values;
        try {
          values = encodeParams(params, this.options.rawText ? [] : plan.params, item);
        } catch (error) {
          yield { ...round, unsendable: located(error as Error, place) };
          return;
        }
        const { messages, steps } = round;
        if (bracketed) bracket(messages, 'BEGIN');
        if (paramSetIndex === 0 && plan.guardTypeIds) messages.parseScratch(sql, plan.guardTypeIds);
        if (paramSetIndex === 0 || steps.length === 0)
          messages.parseScratch(sql, plan.typeIds).describeStatement(SCRATCH);
        messages.bind(SCRATCH, values).execute();
        // The flush shows which commits were confirmed before a cancel.
        if (bracketed) bracket(messages, 'COMMIT').flush();
        steps.push(...(bracketed ? [undefined, outputs[offset], undefined] : [outputs[offset]]));
        round.places.push(place);
      }
    }
    yield round;
  }

  /** `finished` counts the sets that stand. */
  private async runRound(round: Round, segment: Segment): Promise<{ finished: number; error?: Error }> {
    const { connection } = this;
    const { messages, steps, places, unsendable } = round;
    if (places.length === 0) return { finished: 0, error: unsendable };
    const exchange = new Exchange(steps);
    const next = segment.first + segment.items.length;
    const following =
      this.pipelines &&
      segment.keepsSettings &&
      !unsendable &&
      next < this.items.length &&
      this.segmentAt(next);
    if (following && following.toDescribe.length > 0) {
      this.ahead = { segment: following, described: new Exchange() };
      describing(following.toDescribe, messages.sync());
    }
    await connection.exchange(messages, exchange, this.ahead?.described);

    // An error after the last step comes from the commit at the Sync.
    const setAt = (step: number): number =>
      Math.min(Math.floor((step * places.length) / steps.length), places.length - 1);
    let { error } = exchange;
    let finished = error ? setAt(exchange.unreplicatedStep ?? exchange.executed) : places.length;
    if (error instanceof ConnectionLostError) {
      // What the server says of the set that was running does not hold for those before it.
      if (this.commitsEach && finished > 0) error.cause = undefined;
    } else if (this.commitsEach && exchange.stepAtCancel !== undefined) {
      const confirmed = setAt(exchange.stepAtCancel);
      if (confirmed < finished && error) await connection.rollback().catch(() => undefined);
      if (confirmed < finished && (await connection.mayBeUnconfirmed(segment.items.map(({ sql }) => sql))))
        [finished, error] = [confirmed, unconfirmedCommit()];
    }
    // A standby can have become synchronous since the batch began.
    const ranOn = (exchange.executed * places.length) / steps.length >= finished + 2;
    if (ranOn && error instanceof OutriggerError && error.code === 'outcome_unknown')
      error = unconfirmedCommit(' Later parameter sets or statements of the batch were committed too.');
    return { finished, error: error ? located(error, places[finished]!) : unsendable };
  }
}

/** What a Parse gives when a parameter's type no longer fits. A dropped one gives XX000. */
function refusesTypes(error: Error): boolean {
  return /^(42|XX000)/.test((error as OutriggerError).native?.code ?? '');
}

function describing(texts: readonly string[], messages = new Messages()): Messages {
  for (const sql of texts) messages.parseScratch(sql).describeStatement(SCRATCH);
  return messages;
}

/** Leaves the scratch statement in place, so that an item's text is sent once and not with each set. */
function bracket(messages: Messages, sql: 'BEGIN' | 'COMMIT'): Messages {
  return messages.close(BRACKET).parse(BRACKET, sql).bind(BRACKET).execute().close(BRACKET);
}

function located(error: Error, place: Place): Error {
  if (error instanceof OutriggerError) Object.assign(error.fields, place);
  return error;
}
