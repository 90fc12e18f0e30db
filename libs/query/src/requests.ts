// The shape of every request. These schemas validate REST and gRPC alike, and make the OpenAPI document.
import { z } from 'zod';
import { EXTRA_ISOLATION_LEVELS, ISOLATION_LEVELS } from '#engines/contract.js';
import { isJsonObject } from '#engines/values/json.js';
import type { List } from './admission/long-list.js';

const MAX_INT32 = 2 ** 31 - 1;

/** For the items of a list. Zod goes on after an unknown field or a failed check, through millions of them. */
function stoppingAtFault<T extends z.ZodType>(item: T): T {
  return item.refine(() => false, { abort: true, when: ({ issues }) => issues.length > 0 });
}

/** An object with keys of the caller's choice. Zod's own record would drop one named `__proto__`. */
function byName<T>(isValue: (value: unknown) => boolean, valueSchema: object): z.ZodType<Record<string, T>> {
  return z
    .unknown()
    .refine((value) => isJsonObject(value) && Object.values(value).every(isValue), {
      message: 'must be an object',
      abort: true,
    })
    .meta({
      type: 'object',
      propertyNames: { type: 'string' },
      additionalProperties: valueSchema,
    }) as z.ZodType<Record<string, T>>;
}

const anyByName = byName<unknown>(() => true, {});

export const name = z
  .string()
  .min(1)
  .max(256)
  .regex(/^[^\0]*$/, 'must not hold a NUL character');
export const milliseconds = z.int().min(1).max(MAX_INT32);
export const datasource = name
  .describe('Needed when there are several and none is named `default`.')
  .optional();
export const timeoutMs = milliseconds.describe('Covers the queue, any failover, and execution.').optional();
export const session = name.describe('Runs in this session.').optional();
export const rowFormat = z.enum(['array', 'object']).optional();
export const maxRows = z
  .int()
  .min(0)
  .describe('Further rows are left out, and `truncated` is set.')
  .optional();
export const params = z
  .union([z.array(z.unknown()), anyByName], 'must be an array or an object')
  .describe('An array for `?` or `$1`, an object for `:name`.');
export const types = z
  .union(
    [
      z.array(stoppingAtFault(name).nullable()),
      byName<string>((type) => name.safeParse(type).success, {
        type: 'string',
        minLength: 1,
        maxLength: 256,
      }),
    ],
    'must be type names, in an array or an object',
  )
  .describe("The engine's type names, shaped like `params`.")
  .optional();
export const access = z.enum(['auto', 'read', 'write']).optional();

const isolation = z.enum([...ISOLATION_LEVELS, ...EXTRA_ISOLATION_LEVELS]).optional();
const text = {
  sql: z.string().describe('One statement.').optional(),
  statement: name.describe('The name of a profile statement, in place of `sql`.').optional(),
};
const statement = { ...text, params: params.optional(), types };
const returnPosition = z.boolean().describe('Adds `position` to the answer.').optional();
const after = name.describe('A `position` that a secondary must have reached to answer.').optional();
const inSession = { timeoutMs, maxRows, rowFormat };
const routed = { ...inSession, datasource, access, returnPosition, after };
const batch = {
  statements: z
    .array(stoppingAtFault(z.strictObject({ ...statement, paramSets: z.array(params).optional() })))
    .min(1)
    .optional(),
  script: z.string().describe('SQL text with several statements, in place of `statements`.').optional(),
  atomic: z.boolean().describe('All or nothing; true by default.').optional(),
};
const values = anyByName.describe('By the name of a column.');

// Compiled, since nearly every request is one of these.
export const queryRequest = z.compile(z.strictObject({ ...statement, ...routed }));
export const batchRequest = z.strictObject({ ...batch, isolation, ...routed });
export const describeRequest = z.strictObject({ ...text, types, datasource, access, timeoutMs });
export const metadataRequest = z.strictObject({
  schema: name.optional(),
  table: name.optional(),
  name: name.optional(),
  datasource,
  timeoutMs,
});

export const openSessionRequest = z.strictObject({
  autoCommit: z.boolean().optional(),
  isolation,
  readOnly: z.boolean().optional(),
  lockTimeoutMs: z.int().min(0).max(MAX_INT32).describe('0 means not to wait for a lock.').optional(),
  idleTimeoutMs: milliseconds.optional(),
  datasource,
  access,
  after,
  timeoutMs,
});
export const sessionQueryRequest = z.strictObject({ ...statement, ...inSession, returnPosition });
export const sessionBatchRequest = z.strictObject({ ...batch, ...inSession });
export const commitRequest = z.strictObject({ returnPosition, timeoutMs });
export const rollbackRequest = z.strictObject({
  savepoint: name.describe('Goes back to this savepoint, and leaves the transaction open.').optional(),
  timeoutMs,
});
export const savepointRequest = z.strictObject({ savepoint: name, timeoutMs });
export const plainRequest = z.strictObject({ timeoutMs });

export const openCursorRequest = z.strictObject({
  ...statement,
  scroll: z.boolean().optional(),
  hold: z.boolean().describe('Outlives commits.').optional(),
  updatable: z.boolean().optional(),
  session,
  rowFormat,
  datasource,
  access,
  after,
  timeoutMs,
});
export const fetchRequest = z.strictObject({
  direction: z.enum(['next', 'prior', 'first', 'last', 'absolute', 'relative', 'current']).optional(),
  offset: z.int().describe('For `absolute` and `relative`.').optional(),
  count: z.int().min(1).max(MAX_INT32).optional(),
  rowFormat,
  timeoutMs,
});
export const cursorValuesRequest = z.strictObject({ values, timeoutMs });

export const activateRequest = z.strictObject({
  datasource,
  pool: z.enum(['primary', 'secondary']).optional(),
  server: name.describe('A name from /v1/status, in place of `pool`.').optional(),
  force: z.boolean().describe('Lifts the fence from a replaced primary.').optional(),
});
export const pauseRequest = z.strictObject({
  datasource: name.describe('All of them by default.').optional(),
  timeoutMs: milliseconds.describe('How long to wait for running work to end.').optional(),
});
export const resumeRequest = pauseRequest.pick({ datasource: true });

export type QueryRequest = z.infer<typeof queryRequest>;
type WholeBatch = z.infer<typeof batchRequest>;
export type BatchRequest = Omit<WholeBatch, 'statements'> & {
  statements?: List<NonNullable<WholeBatch['statements']>[number]>;
};
export type StatementRequest = Pick<QueryRequest, keyof typeof statement>;
export type OpenSessionRequest = z.infer<typeof openSessionRequest>;
export type FetchRequest = z.infer<typeof fetchRequest>;
