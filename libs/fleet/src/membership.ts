import type { FleetContext } from './context.js';
import type { LeasedPool } from './lease.js';
import type { Delivery, SharedState } from './shared-state.js';
import type { Entry } from './state-script.js';

/** An operator's choice of the active server. */
export interface Choice {
  address: string;
  /** Whether it took writes at the time. */
  writable: boolean;
}

/** An operator's lifting of the fence. */
export interface Ruling {
  timeline: number;
  /** The addresses of the servers ruled against, each with its timeline. */
  overruled: [string, number][];
}

/** What the fleet needs of a datasource. An address is a server's name across the fleet. */
export interface FleetDatasource {
  readonly name: string;
  readonly servers: readonly { address: string; pool: LeasedPool }[];
  learnTimeline(systemId: string, timeline: number): void;
  learnRuling(systemId: string, ruling: Ruling): void;
  /** Resolves once what it knows of its servers is no older than this call. */
  recheck(): Promise<void>;
  /** False if the server is not known to be in a state to be chosen. */
  tryActivate(choice: Choice, probedSince: boolean): boolean;
  /** Whether writes now go to another server. */
  writesElsewhere(address: string): boolean;
  /** Resolves when no request is running, or on `resume`. */
  pause(): Promise<unknown>;
  resume(): Promise<unknown>;
}

const TIMELINE = 'timeline:';
const RULING = 'ruling:';
type Command = 'pause' | 'choice';

/** Turns what happens to one datasource into shared entries, and shared entries into actions on it. */
export class Membership {
  /** The version last acted on, by command or by the name of a timeline's entry. */
  private readonly actedOn = new Map<string, number>();
  private draining: Promise<unknown> | undefined;
  private rechecked: Choice | undefined;
  private choice: { value: Choice; version: number; pendingSince: number | undefined } | undefined;

  constructor(
    private readonly fleet: FleetContext,
    private readonly state: SharedState,
    readonly datasource: FleetDatasource,
  ) {}

  shareTimeline(systemId: string, timeline: number): void {
    const name = TIMELINE + systemId;
    this.state.offer(name, { version: this.actedOn.get(name) ?? 0, value: timeline });
  }

  /** A new version is the only way for a shared timeline to go down. */
  shareRuling(systemId: string, ruling: Ruling): void {
    const name = TIMELINE + systemId;
    const version = this.state.nextVersion([name]);
    this.actedOn.set(name, version);
    this.state.offer(name, { version, value: ruling.timeline });
    this.state.offer(RULING + systemId, { version, value: JSON.stringify(ruling) });
  }

  /** For a choice that this sidecar has already made. */
  shareChoice(choice: Choice, timeoutMs: number): Promise<Delivery> {
    const version = this.send('choice', JSON.stringify(choice));
    this.actedOn.set('choice', version);
    this.choice = { value: choice, version, pendingSince: undefined };
    return this.state.deliver(timeoutMs);
  }

  /** Acts here at once, whether or not Redis answers. */
  sharePause(paused: boolean, timeoutMs: number): Promise<Delivery> {
    this.send('pause', paused ? 'paused' : 'resumed');
    this.applyPause();
    return this.state.deliver(timeoutMs);
  }

  /** Acts on whatever is new, and says whether nothing is left to do. */
  apply(): boolean {
    this.applyTimelines();
    this.applyChoice();
    this.applyPause();
    return !this.draining && this.choice?.pendingSince === undefined;
  }

  private applyTimelines(): void {
    for (const [name, { version, value }] of this.state.entries) {
      if (!name.startsWith(TIMELINE)) continue;
      const systemId = name.slice(TIMELINE.length);
      const timeline = Number(value);
      if (version > (this.actedOn.get(name) ?? 0)) {
        this.actedOn.set(name, version);
        const ruling = JSON.parse(String(this.state.entries.get(RULING + systemId)?.value ?? '{}')) as Ruling;
        // A promotion since the ruling has overtaken it.
        this.datasource.learnRuling(
          systemId,
          ruling.timeline === timeline ? ruling : { timeline, overruled: [] },
        );
      }
      this.datasource.learnTimeline(systemId, timeline);
    }
  }

  private applyChoice(): void {
    const now = performance.now();
    const entry = this.takeNew('choice');
    if (entry) {
      const value = JSON.parse(String(entry.value)) as Choice | null;
      this.choice = value ? { value, version: entry.version, pendingSince: now } : undefined;
      // The operator's sidecar may have seen a promotion that this one has not.
      if (value) void this.recheckFor(value);
    }
    const { choice, datasource } = this;
    if (!choice) return;
    if (
      choice.pendingSince !== undefined &&
      datasource.tryActivate(choice.value, this.rechecked === choice.value)
    ) {
      choice.pendingSince = undefined;
    }
    if (!datasource.writesElsewhere(choice.value.address)) return;
    if (choice.pendingSince === undefined) {
      // A failover has ended the choice. Replayed later, it could appoint a server that has been replaced.
      this.send('choice', 'null', choice.version + 1);
      this.choice = undefined;
    } else if (now - choice.pendingSince > this.fleet.timing.leaseMs) {
      this.choice = undefined;
    }
  }

  private async recheckFor(choice: Choice): Promise<void> {
    await this.datasource.recheck();
    if (this.choice?.value !== choice) return;
    this.rechecked = choice;
    await this.state.refresh();
  }

  private applyPause(): void {
    const entry = this.takeNew('pause');
    if (!entry) return;
    const draining = (entry.value === 'paused' ? this.datasource.pause() : this.datasource.resume()).then(
      () => {
        if (this.draining === draining) this.draining = undefined;
        void this.state.refresh();
      },
    );
    this.draining = draining;
  }

  /** Commands are kept by server, so that they reach sidecars whose lists of servers only overlap. */
  private namesOf(command: Command): string[] {
    return this.datasource.servers.map(({ address }) => `${command}:${this.datasource.name}@${address}`);
  }

  private send(
    command: Command,
    value: string,
    version = this.state.nextVersion(this.namesOf(command)),
  ): number {
    for (const name of this.namesOf(command)) this.state.offer(name, { version, value });
    return version;
  }

  private takeNew(command: Command): Entry | undefined {
    const [newest] = this.namesOf(command)
      .flatMap((name) => this.state.entries.get(name) ?? [])
      .sort((a, b) => b.version - a.version);
    if (!newest || newest.version <= (this.actedOn.get(command) ?? 0)) return undefined;
    this.actedOn.set(command, newest.version);
    return newest;
  }
}
