// Makes plain data of a large request, as far as validation needs it. Parameter values, lists of parameter
// sets and long lists of statements stay source text.
import { LargeJson, type Json, type JsonObject } from '#engines/values/json.js';
import { expand, parseInSteps, prepareParam } from '#engines/values/large-json.js';
import { invalidRequest } from '#errors/errors.js';
import type { Steps } from '#memory/pace.js';
import { MAX_KEPT_STATEMENTS } from './long-list.js';

/** No request has this many fields, and no statement this many parameters. */
export const MAX_MEMBERS = 100_000;

export function* parseLargeRequest(text: string): Steps<Json> {
  const value = yield* parseInSteps(text);
  // Validation refuses any array here, and need not see its items.
  return value instanceof LargeJson && value.isArray ? [] : yield* expandRequest(value);
}

/** For `params`, `types` and the like, and for one parameter set. */
export function* expandParams(value: LargeJson): Steps<Json[] | JsonObject> {
  const params = yield* expandBounded(value);
  for (const param of Object.values(params)) yield* prepareParam(param);
  return params;
}

export function tooManyMembers(): Error {
  return invalidRequest(`A request has at most ${MAX_MEMBERS} fields, and a statement as many parameters.`);
}

/** For the request, and for each statement in it. */
export function* expandRequest(value: Json): Steps<Json> {
  if (!(value instanceof LargeJson)) return value;
  const request = (yield* expandBounded(value)) as JsonObject;
  for (const [key, member] of Object.entries(request)) {
    if (!(member instanceof LargeJson) || (key === 'paramSets' && member.isArray && member.length > 0))
      continue;
    if ((key !== 'statements' && key !== 'queries') || !member.isArray) {
      request[key] = yield* expandParams(member);
      continue;
    }
    if (member.length > MAX_KEPT_STATEMENTS) continue;
    const statements = (request[key] = (yield* expand(member)) as Json[]);
    for (const [index, statement] of statements.entries())
      if (statement instanceof LargeJson) statements[index] = yield* expandRequest(statement);
  }
  return request;
}

function expandBounded(value: LargeJson): Steps<Json[] | JsonObject> {
  if (value.length > MAX_MEMBERS) throw tooManyMembers();
  return expand(value);
}
