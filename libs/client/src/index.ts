export { createClient, type Client } from './client.js';
export type { Cursor } from './cursor.js';
export { isOutriggerError, OutriggerError, type ErrorCode } from './errors.js';
export { ExactNumber, type JsonValue } from './json.js';
export type { ParamsOf, RowOf } from './profile-types.js';
export type { Session, Transaction } from './session.js';
export { sql, type Sql } from './sql.js';
export type * from './types.js';
