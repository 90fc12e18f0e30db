import { loadSettings } from '#config/load.js';
import type { Settings } from '#config/settings.js';
import { invalidRequest, messageOf } from '#engines/errors.js';
import { createLogger, type Logger } from '#telemetry/log.js';

export type SettingsSource = Pick<Parameters<typeof loadSettings>[0], 'flags' | 'env'>;

/** Checks new settings, throwing if they are bad, and returns the step that applies them. */
export type SettingsFollower = (
  next: Settings,
) => (() => void | Promise<void>) | Promise<() => void | Promise<void>>;

/** The settings in force, which a reload replaces. */
export class LiveSettings {
  current: Settings;
  readonly log: Logger;
  private readonly followers: SettingsFollower[] = [];
  private reloading: Promise<unknown> = Promise.resolve();

  constructor(private readonly source: SettingsSource) {
    const { settings, warnings } = loadSettings(source);
    this.current = settings;
    this.log = createLogger(settings.log.level);
    for (const warning of warnings) this.log.warn(warning);
  }

  follow(follower: SettingsFollower): void {
    this.followers.push(follower);
  }

  /** Bad settings are refused as a whole, and the old ones stay. */
  reload(): Promise<void> {
    const reloaded = this.reloading.then(() => this.load());
    this.reloading = reloaded.catch(() => undefined);
    return reloaded;
  }

  private async load(): Promise<void> {
    try {
      const { settings } = loadSettings(this.source);
      const steps = await Promise.all(this.followers.map(async (follower) => follower(settings)));
      for (const step of steps) await step();
      this.current = settings;
      this.log.level = settings.log.level;
      this.log.info('The settings have been reloaded');
    } catch (error) {
      this.log.error({ cause: messageOf(error) }, 'The new settings are bad, so the old ones stay');
      throw invalidRequest(`The old settings stay. ${messageOf(error)}`);
    }
  }
}
