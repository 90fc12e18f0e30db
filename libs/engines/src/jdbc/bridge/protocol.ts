// The messages of apps/jdbc-bridge.
import type { ErrorCode, ServerMessage } from '#errors/errors.js';
import type { Json } from '../../values/json.js';

export interface Request {
  op: string;
  [field: string]: Json | readonly (Json | readonly Json[] | undefined)[] | undefined;
}

/** How the bridge reads a value from the driver, and gives one to it. */
export type Form =
  | 'boolean'
  | 'integer'
  | 'bigint'
  | 'decimal'
  | 'real'
  | 'double'
  | 'date'
  | 'time'
  | 'timestamp'
  | 'zoned_time'
  | 'zoned_timestamp'
  | 'binary'
  | 'array'
  | 'text'
  | 'json'
  | 'complex';

export interface DriverType {
  type: string;
  /** From java.sql.Types. */
  jdbcType: number;
  /** For an array, of its elements. */
  form: Exclude<Form, 'array'>;
  array?: boolean;
}

export interface DriverColumn extends DriverType {
  name: string;
  /** Its name in its table; only from `describe` and cursors. */
  source?: string | null;
}

export interface Failure {
  /** The exception, then those chained to it and its causes. */
  chain: [ServerMessage, ...ServerMessage[]];
  /** Set where the bridge refused the request itself. */
  code?: ErrorCode;
  unsupported?: boolean;
  /** A socket or name lookup failed somewhere in the chain. */
  network: boolean;
  /** A cancel had been asked for. */
  cancelled: boolean;
  /** The column whose value could not be read. */
  column?: string;
  /** The rest come from drivers that give the server's own fields. */
  position?: number;
  constraint?: string | null;
  message?: string | null;
  detail?: string | null;
  hint?: string | null;
}

/**
 * `rows` frames come before a `reply`. `revoked` answers a cancel: nothing of the request with that `serial`
 * has committed, or will. `closed` says that a connection's thread has ended.
 */
export interface Header {
  type: 'alive' | 'rows' | 'reply' | 'revoked' | 'closed';
  serial?: number;
  /** With the first rows. */
  columns?: DriverColumn[];
  /** How many rows the payload holds. */
  rows?: number;
  /** The payload is a piece of one large row. */
  piece?: 'more' | 'last';
  transaction?: 'none' | 'open' | 'failed';
  failure?: Failure;
  lost?: boolean;
  unsent?: boolean;
  /** The last execution committed, whatever failed afterwards. */
  committed?: boolean;
  unreplicated?: boolean;
  /** The open transaction must not commit. */
  doomed?: boolean;
  /** One for each finished parameter set. */
  counts?: number[];
  keys?: string[];
  warnings?: ServerMessage[];
  params?: DriverType[];
  out?: (DriverType & { json: string })[];
  size?: number;
  software?: string;
  /** From `open`, where the driver shows it: the process id in the server's cancel key. */
  processId?: number;
  exists?: boolean;
}

export interface Frame extends Header {
  payload: Buffer;
}
