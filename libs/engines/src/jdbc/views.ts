import { OutriggerError, unsent } from '#errors/errors.js';
import { Lru } from '../lru.js';
import type { JdbcConnection } from './connection.js';
import { viewNames } from './metadata.js';

const MAX_AGE_MS = 10_000;
const MAX_MET = 2000;

/** What one connection knows of the database's views, behind which a query can call a function unseen. */
export class Views {
  private names = new Set<string>();
  /** The names that queries had used by the time of the list. Any other could be that of a newer view. */
  private readonly met = new Lru<string, true>(MAX_MET);
  private expiresAt = 0;

  constructor(
    private readonly connection: JdbcConnection,
    private readonly catalog: string | undefined,
  ) {}

  /** `names` are in capitals, and count in any schema. True also where the driver cannot say. */
  async includeAny(names: readonly string[]): Promise<boolean> {
    if (this.expiresAt <= performance.now() || !names.every((name) => this.met.get(name))) {
      try {
        const found = await viewNames(this.connection, this.catalog);
        this.names = new Set(found.map((name) => name.toUpperCase()));
      } catch (error) {
        return error instanceof OutriggerError || unsent(error);
      }
      this.expiresAt = performance.now() + MAX_AGE_MS;
      for (const name of names.slice(0, MAX_MET)) this.met.set(name, true);
    }
    return names.some((name) => this.names.has(name));
  }

  /** For after DDL or an error. */
  forget(): void {
    this.expiresAt = 0;
  }
}
