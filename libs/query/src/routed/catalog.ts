// What a server can tell without running anything of the caller's.
import type { Description } from '#engines/contract.js';
import { OutriggerError, unsupported } from '#errors/errors.js';
import { paced } from '#memory/pace.js';
import { readTokens } from '#engines/sql/tokens.js';
import type { ParamStyle } from '#engines/sql/compile.js';
import type { AdmittedCall, Call } from '../admission/call.js';
import type { Datasources } from '../datasources/datasources.js';
import { describeRequest, metadataRequest } from '../requests.js';
import { runRouted } from './run-routed.js';
import { describeStatement } from '../statements/execute.js';
import { profileOf, refuseIfProfileOnly, templateFor } from '../statements/lookup.js';
import { validate } from '../validate.js';

export const METADATA_KINDS = ['tables', 'columns', 'keys', 'indexes', 'routines'] as const;

export type MetadataKind = (typeof METADATA_KINDS)[number];

export interface DescribeAnswer {
  /** In the caller's order; `name` is set for `:name` placeholders. */
  params: (Description['params'][number] & { name?: string })[];
  columns: Description['columns'];
}

export async function describe(
  datasources: Datasources,
  incoming: Call,
  body: unknown,
): Promise<DescribeAnswer> {
  const request = validate(describeRequest, body);
  const datasource = datasources.get(request.datasource);
  const call = incoming.admit(datasource, request.timeoutMs);
  const sql = profileOf(datasource, request)?.sql ?? request.sql ?? '';
  const template = await paced(templateFor(call, request, await placeholderStyle(call, sql)), call);
  const { text, verb, slots, keys } = template.compiled;
  const types = request.types && template.typesOf(request.types);
  const { params, columns } = await runRouted(call, {
    access: request.access ?? 'auto',
    effect: 'read',
    run: ({ connection }) =>
      describeStatement(call, connection, template, {
        sql: text,
        verb,
        params: slots.map(() => null),
        types,
      }).catch((error: unknown) => {
        throw template.locate(error);
      }),
  });
  const ordered = template.style === 'named' ? keys : keys.toSorted((a, b) => Number(a) - Number(b));
  return {
    params: ordered.map((key) => ({
      name: typeof key === 'string' ? key : undefined,
      ...(params[slots.indexOf(key)] ?? { type: 'unknown', kind: 'text' }),
    })),
    columns,
  };
}

/** With no parameters to go by, the text itself says how they would be given. */
async function placeholderStyle(call: AdmittedCall, sql: string): Promise<ParamStyle> {
  const tokens = sql.includes(':') ? await readTokens(sql, call.datasource.engine.dialect.syntax, call) : [];
  return tokens.some((token) => token.type === 'named') ? 'named' : 'positional';
}

export async function readMetadata(
  datasources: Datasources,
  incoming: Call,
  kind: string,
  body: unknown,
): Promise<object[]> {
  const { datasource: name, timeoutMs, ...filter } = validate(metadataRequest, body);
  const known = METADATA_KINDS.find((candidate) => candidate === kind);
  if (!known)
    throw new OutriggerError('not_found', `The kinds of metadata are: ${METADATA_KINDS.join(', ')}.`);
  const datasource = datasources.get(name);
  const call = incoming.admit(datasource, timeoutMs);
  refuseIfProfileOnly(call);
  const { metadata } = datasource.engine;
  if (!metadata) throw unsupported(datasource.engine.name, 'metadata');
  return runRouted<object[]>(call, {
    access: 'auto',
    effect: 'read',
    run: ({ connection }) => metadata[known](connection, filter),
  });
}
