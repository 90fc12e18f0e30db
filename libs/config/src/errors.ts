/** Says which setting is wrong, where it was given and how to fix it. Never holds a secret. */
export class SettingsError extends Error {
  override readonly name = 'SettingsError';
}

/** Runs `work`, and puts `place` in front of any complaint. */
export function within<T>(place: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    if (error instanceof SettingsError) error.message = `${place}: ${error.message}`;
    throw error;
  }
}
