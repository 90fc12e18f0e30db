import { z } from 'zod';
import { invalidRequest } from '#errors/errors.js';
import {
  ExactNumber,
  isJsonArray,
  isJsonObject,
  LargeJson,
  type Json,
  type JsonObject,
} from '#engines/values/json.js';
import type { Steps } from '#memory/pace.js';
import { expandRequest } from './admission/large-request.js';
import { LongList } from './admission/long-list.js';

const ENUM_FIELDS = new Set(['isolation', 'access', 'rowFormat', 'direction', 'mode', 'pool']);
const MAX_QUOTED = 64;
const STATEMENTS_PER_STEP = 500;
// Only the first fault is told. Gathering one for each item of a long array takes seconds, or the whole stack.
const FIRST_FAULT = { abortEarly: true } as z.core.ParseContext<z.core.$ZodIssue>;

/** Errors name the field and never quote a value. `firstItem` is the index at which its list of statements starts. */
export function validate<T>(schema: z.ZodType<T>, body: unknown, firstItem = 0): T {
  const strict = schema.safeParse(body, FIRST_FAULT);
  if (strict.success) return strict.data;
  if (body !== undefined && !isJsonObject(body)) throw invalidRequest('The request must be a JSON object.');
  const lenient = schema.safeParse(tidy(body ?? {}), FIRST_FAULT);
  if (lenient.success) return lenient.data;
  const issue = lenient.error.issues[0]!;
  if (typeof issue.path[1] === 'number' && firstItem > 0) issue.path[1] += firstItem;
  throw invalidRequest(explain(issue, schema));
}

/**
 * As `validate`, a few statements at a time. A large `paramSets` is passed over, and stays a LargeJson. A list of
 * statements that is one comes back as a LongList.
 */
export function* validateBatch<T>(schema: z.ZodType<T>, body: unknown, list = 'statements'): Steps<T> {
  const all = isJsonObject(body) ? body[list] : undefined;
  if (all === undefined || !isJsonArray(all) || all.length === 0) return validate(schema, body);
  const checked: JsonObject[] = [];
  const expanded = new Map<Json, Json>();
  let request: JsonObject | undefined;
  let first = 0;
  for (const some of stepsOf(all)) {
    if (first > 0) yield;
    for (const [index, item] of some.entries())
      if (item instanceof LargeJson) expanded.set(item, (some[index] = yield* expandRequest(item)));
    const shown = some.map((item) => (hasLargeSets(item) ? { ...item, paramSets: [] } : item));
    request = validate(schema, { ...(body as JsonObject), [list]: shown }, first) as JsonObject;
    first += some.length;
    if (all instanceof LargeJson) continue;
    for (const [index, item] of (request[list] as JsonObject[]).entries()) {
      const given = some[index]!;
      checked.push(hasLargeSets(given) ? { ...item, paramSets: given.paramSets! } : item);
    }
  }
  if (!(all instanceof LargeJson)) return { ...request, [list]: checked } as T;
  const asChecked = (item: Json): JsonObject => {
    const statement = (item instanceof LargeJson ? expanded.get(item) : item) as JsonObject;
    return Object.values(statement).includes(null) ? tidy(statement, true) : statement;
  };
  return { ...request, [list]: new LongList(all, asChecked) } as T;
}

function* stepsOf(all: Json[] | LargeJson): Generator<Json[], void> {
  if (Array.isArray(all))
    for (let at = 0; at < all.length; at += STATEMENTS_PER_STEP)
      yield all.slice(at, at + STATEMENTS_PER_STEP);
  else for (const window of all.windows()) yield* stepsOf(window.map(([, item]) => item));
}

function hasLargeSets(item: Json): item is JsonObject {
  return isJsonObject(item) && item.paramSets instanceof LargeJson;
}

/** Takes what other languages send: null for a field left out, 1000.0 for 1000, `READ COMMITTED`. */
function tidy(body: JsonObject, nested = false): JsonObject {
  const entries = Object.entries(body).flatMap(([key, value]): [string, Json][] => {
    if (value === null) return [];
    if (value instanceof ExactNumber) return [[key, Number(value.text)]];
    if (typeof value === 'string' && ENUM_FIELDS.has(key))
      return [[key, value.toLowerCase().replace(/[ -]/g, '_')]];
    if (key !== 'statements' || nested || !Array.isArray(value)) return [[key, value]];
    return [[key, value.map((item) => (isJsonObject(item) ? tidy(item, true) : item))]];
  });
  return Object.fromEntries(entries);
}

function explain(issue: z.core.$ZodIssue, schema: z.ZodType): string {
  const path = issue.path
    .map((part) => (typeof part === 'number' ? `[${part}]` : `.${String(part)}`))
    .join('')
    .slice(1, 4 * MAX_QUOTED);
  switch (issue.code) {
    case 'unrecognized_keys':
      return `Unknown field ${JSON.stringify(issue.keys[0]!.slice(0, MAX_QUOTED))}${path && ` in ${path}`}.${fieldsAt(schema, issue.path)}`;
    case 'invalid_type':
      return issue.message.endsWith('undefined')
        ? `The field ${path} is missing.`
        : `The field ${path} must be ${TYPE_NAMES[issue.expected] ?? issue.expected}.`;
    case 'invalid_value':
      return `The field ${path} must be one of: ${issue.values.join(', ')}.`;
    case 'too_small':
      return `The field ${path} must ${/string|array/.test(issue.origin) ? 'not be empty' : `be at least ${issue.minimum}`}.`;
    case 'too_big':
      return `The field ${path} must be at most ${issue.maximum}${issue.origin === 'string' ? ' characters' : ''}.`;
    default:
      return `The field ${path} ${issue.message}.`;
  }
}

/** Names what the object at `path` takes. */
function fieldsAt(schema: unknown, path: readonly PropertyKey[]): string {
  if (schema instanceof z.ZodOptional) return fieldsAt(schema.unwrap(), path);
  if (schema instanceof z.ZodArray) return fieldsAt(schema.element, path.slice(1));
  if (!(schema instanceof z.ZodObject)) return '';
  if (path.length > 0) return fieldsAt(schema.shape[path[0] as string], path.slice(1));
  return ` The fields are: ${Object.keys(schema.shape).join(', ')}.`;
}

const TYPE_NAMES: Record<string, string> = {
  string: 'a string',
  int: 'a whole number',
  number: 'a number',
  boolean: 'true or false',
  array: 'an array',
  object: 'an object',
  record: 'an object',
};
