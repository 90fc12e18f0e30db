// Decides how each parameter is read, from what it meets in the statement and what the server says of that.
import type { Statement, ValueType } from '../../contract.js';
import { invalidRequest, type ServerMessage } from '#errors/errors.js';
import { atOnce, paced, type Steps } from '#memory/pace.js';
import { endsStep, isLong } from '../../sql/long-text.js';
import { decodeAhead, decodedAhead, isLongString } from '../../values/base64.js';
import { ExactNumber, isJsonArray, type Json } from '../../values/json.js';
import { isJsonText, type WithForms } from '../../values/text-forms.js';
import type { Channel } from '../channel.js';
import type { Zone } from '../datetime.js';
import { cancelled } from '../server-errors.js';
import type { Text } from '../text.js';
import { namedType, TypeCode } from '../types.js';
import { askServer, type Answers, type Describer } from './answers.js';
import { encodeParam, encodeText, type Reading, type WireValue } from './encode.js';
import { checkLists, firstAmbiguous, placesOf, type Described } from './lists.js';
import type { Use } from './values.js';

export type Given = Pick<Statement, 'params' | 'types' | 'lists'> & WithForms;

/** A statement as it is sent. */
export interface Bound {
  sql: string;
  values: readonly WireValue[];
  warnings: readonly ServerMessage[];
}

interface Parameter extends Reading {
  /** Why a string might be meant as bytes, although it goes as text. */
  ambiguity?: 'denied' | 'unknown' | 'beside bytes';
}

interface Cast {
  index: number;
  type: 'json' | 'binary';
}

const TRUSTED_MS = 1000;
const NO_ANSWERS: Answers = {
  types: new Map(),
  indexed: new Set(),
  likeJson: new Set(),
  forLists: false,
  described: undefined,
  at: 0,
};
const resolved = new WeakMap<object, readonly Parameter[]>();

/** Whether these values cannot be sent without the server's word. */
export function needsAnswers(text: Text, { params, types, lists }: Given): boolean {
  const { remembered } = text;
  const recent = remembered && performance.now() - remembered.at <= TRUSTED_MS ? remembered : undefined;
  // Whether an array is a list never goes by memory.
  if (lists && placesOf(lists).some((at) => !types?.[at] && text.uses[at]?.tested?.length)) return true;
  return params.some((value, index) => {
    if (value === null || types?.[index]) return false;
    const { peers = [], stored } = text.uses[index] ?? {};
    if (typeof value === 'string') return peers.length > 0;
    if (!peers.some(({ relation }) => relation === 'same')) return false;
    if (!recent || (typeof value !== 'number' && !(value instanceof ExactNumber))) return true;
    const kind = parametersOf(text, recent)[index]!.type?.kind;
    if (kind === 'binary' || kind === 'json') return true;
    // Only JSON reads a number otherwise. Plain digits are stored alike there, and such a column has no plain index.
    if (stored && peers.length === 1 && typeof value === 'number' && !String(value).includes('e'))
      return false;
    return !peers.every(({ source }) => recent.indexed.has(source));
  });
}

export async function answersFor(
  server: Describer,
  text: Text,
  { lists, types, params = [] }: Partial<Given>,
): Promise<Answers> {
  const answers = (text.remembered = await askServer(server, text.uses, lists !== undefined));
  if (isLong(text.sql)) await paced(resolveAll(text, answers));
  if (params.some(isLongString)) await paced(decodeBinaries(text, { params, types }));
  // A missing table or column is to be the statement's own error.
  if (lists && firstAmbiguous(lists, described(text, answers, types)) !== undefined)
    await server.describeText(text.sql);
  return answers;
}

function described(text: Text, answers: Answers, named: Given['types']): Described {
  return { uses: text.uses, answers, types: typesOf(text, answers, named), named };
}

/** Does in steps what `needsAnswers` and `bind` would do in one piece for a long text or a long parameter. */
export function analysed(text: Text, given: Given, channel: Channel): Promise<void> | undefined {
  const { params } = given;
  const takesSteps =
    (params.length > 0 && isLong(text.sql) && !resolved.has(text)) || params.some(isLongString);
  return takesSteps ? paced(analyse(text, given, channel)) : undefined;
}

function* analyse(text: Text, given: Given, channel: Channel): Steps {
  for (const step of text.findUses()) {
    yield step;
    if (channel.cancelled) throw cancelled();
  }
  if (!resolved.has(text)) yield* resolveAll(text, undefined);
  if (given.params.some(isLongString)) yield* decodeBinaries(text, given);
}

/** It goes by the types that the text had last. Where those were wrong, `bind` does not use its work. */
function decodeBinaries(text: Text, { params, types }: Given): Steps {
  const kinds = typesOf(text, text.remembered ?? NO_ANSWERS, types);
  return decodeAhead(params, (index) => kinds[index]?.kind === 'binary');
}

export function typesOf(text: Text, answers: Answers, names: Given['types']): (ValueType | undefined)[] {
  return parametersOf(text, answers).map(({ type }, index) =>
    names?.[index] ? namedType(names[index]) : type,
  );
}

/** Encodes the parameters. `answers` can be left out unless `needsAnswers`. */
export function bind(
  text: Text,
  { params, types, textForms, lists }: Given,
  answers: Answers | undefined,
  session: { zone: Zone; mariadb: boolean },
): Bound {
  const documents = lists && checkLists(lists, params, described(text, answers ?? NO_ANSWERS, types));
  const zone = text.own ? text.own.zone : session.zone;
  const warnings: ServerMessage[] = [];
  const casts: Cast[] = [];
  const values = params.map((value, index) => {
    const name = documents?.has(index) && isJsonArray(value) ? 'json' : types?.[index];
    const looksFurther = answers !== undefined || typeof value === 'string';
    const parameter: Parameter | undefined = name
      ? { type: namedType(name), direct: true }
      : looksFurther
        ? parametersOf(text, answers)[index]
        : undefined;
    const form = textForms?.[index];
    const message = parameter && !form && ambiguityOf(value, index, parameter, text);
    if (message) warnings.push({ message });
    const kind = parameter?.type?.kind;
    // MySQL compares a JSON column with a bare parameter as with a JSON string.
    if (kind === 'json' && !session.mariadb) casts.push({ index, type: 'json' });
    if (kind === 'binary' && mayPassAsText(text, index)) casts.push({ index, type: 'binary' });
    if (form && typeof value === 'string') return encodeText(value, form, index, parameter, zone);
    const bytes = kind === 'binary' && parameter!.direct && decodedAhead(params, index);
    if (bytes) return { code: TypeCode.Blob, value: bytes };
    return encodeParam(value, index, isTextForBytes(value, parameter) ? undefined : parameter, zone);
  });
  return { sql: casts.length > 0 ? casting(text, casts) : text.sql, values, warnings };
}

/** Only the column's own value must be base64. A routine's argument or a branch of a CASE can also be text. */
function isTextForBytes(value: Json, parameter: Parameter | undefined): boolean {
  if (parameter?.type?.kind !== 'binary' || parameter.direct) return false;
  return typeof value === 'string' && value !== '' && !couldBeBase64(value);
}

/** The binary log has bound bytes as a plain string, which stops a replica that must copy it into a derived table. */
function mayPassAsText(text: Text, index: number): boolean {
  if (text.isQuery || !text.hasInnerQuery) return false;
  const peer = text.uses[index]?.peers[0];
  return peer !== undefined && 'scope' in peer.source;
}

function casting({ sql, uses }: Text, casts: readonly Cast[]): string {
  let [result, from] = ['', 0];
  for (const { index, type } of casts) {
    const offset = uses[index]?.offset;
    if (offset === undefined) continue;
    result += `${sql.slice(from, offset)} cast(? as ${type})`;
    from = offset + 1;
  }
  return result + sql.slice(from);
}

/** A warning, where a string has two readings. Throws where the wrong one is likely and would be stored. */
function ambiguityOf(
  value: Json,
  index: number,
  { type, direct, ambiguity }: Parameter,
  text: Text,
): string | undefined {
  if (typeof value !== 'string') return undefined;
  const parameter = `Parameter ${index + 1}`;
  if (isTextForBytes(value, { type, direct }))
    return `${parameter} is binary, and was sent as text since it is not base64. Name it in types as text, or text that looks like base64 will be decoded.`;
  if (type?.kind === 'json' && !direct && isJsonText(value))
    return `${parameter} was sent as the text of a JSON document. Name it in types: text for that, json for a JSON string.`;
  if (ambiguity === 'denied')
    return `The user may not select the column of parameter ${index + 1}, so its type is unknown and it was sent as text. Name it in types.`;
  if (!ambiguity || !couldBeBase64(value)) return undefined;
  const advice = 'Name it in types: blob if it is base64, or text.';
  if (ambiguity === 'beside bytes' && !text.isQuery)
    throw invalidRequest(
      `${parameter} is combined with a binary column, and could be bytes or text. ${advice}`,
    );
  return `${parameter} was sent as text, since its type could not be told. ${advice}`;
}

function couldBeBase64(text: string): boolean {
  const digits = text
    .replace(/[\r\n]|=+$/g, '')
    .replaceAll('+', '-')
    .replaceAll('/', '_');
  return digits !== '' && Buffer.from(digits, 'base64url').toString('base64url') === digits;
}

function parametersOf(text: Text, answers: Answers | undefined): readonly Parameter[] {
  return resolved.get(answers ?? text) ?? atOnce(resolveAll(text, answers));
}

function* resolveAll(text: Text, answers: Answers | undefined): Steps<readonly Parameter[]> {
  // The copies in a long list share their peers.
  const known = new Map<Use['peers'], Parameter>();
  const parameters: Parameter[] = [];
  for (const use of text.uses) {
    if (!known.has(use.peers)) known.set(use.peers, resolve(use, answers ?? NO_ANSWERS));
    if (endsStep(parameters.push(known.get(use.peers)!))) yield;
  }
  resolved.set(answers ?? text, parameters);
  return parameters;
}

function resolve({ peers, computed, lost }: Use, { types }: Answers): Parameter {
  const met = peers.map(({ source, relation, direct, sibling }) => {
    const answer = types.get(source);
    const type = answer === 'denied' ? undefined : answer;
    // A routine that the catalog lacks is one of the server's own functions.
    return {
      relation,
      direct,
      sibling,
      type,
      denied: answer === 'denied',
      missing: !type && 'scope' in source,
    };
  });
  const has = (relation: string, ...kinds: string[]): boolean =>
    met.some((peer) => peer.relation === relation && kinds.includes(peer.type?.kind ?? 'none'));

  const same = met.filter(({ relation }) => relation === 'same');
  // A derived column that is only NULL has no type.
  const first = same.find(({ type, denied }) => denied || (type && type.type !== 'null'));
  if (first?.denied) return { ambiguity: 'denied' };
  // What mixes JSON with a string gives text.
  if (first?.sibling && first.type?.kind === 'json') return {};
  if (first) return { type: first.type, direct: first.direct, sibling: first.sibling };

  const parameter: Parameter = {};
  if (has('part', 'binary')) parameter.ambiguity = 'beside bytes';
  else if (lost || met.some(({ missing, relation }) => missing && relation !== 'operand'))
    parameter.ambiguity = 'unknown';
  parameter.type = met.find(
    ({ relation, type }) => relation === 'operand' && (type?.kind === 'timestamp' || type?.kind === 'date'),
  )?.type;
  if (computed === 'exactly' || has('operand', 'decimal', 'bigint') || (computed && has('operand', 'none')))
    parameter.exact = 'always';
  else if (computed)
    parameter.exact =
      computed === 'with small' || has('operand', 'integer', 'boolean') ? 'unless small' : 'if long';
  return parameter;
}
