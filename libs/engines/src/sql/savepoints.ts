import type { Statement } from '../contract.js';
import type { Dialect } from './dialect.js';

const COMMANDS = { set: 'SAVEPOINT', rollback: 'ROLLBACK TO SAVEPOINT', release: 'RELEASE SAVEPOINT' };

export type SavepointAction = keyof typeof COMMANDS;

/** Standard SQL, which every engine takes. */
export function savepointStatement(dialect: Dialect, action: SavepointAction, name: string): Statement {
  return { sql: `${COMMANDS[action]} ${dialect.quoteName(name)}`, verb: 'savepoint', params: [] };
}
