// Writes answers as JSON. Rows are JSON bytes already, and are only copied.
import type { ServerResponse } from 'node:http';
import type { Column, Result } from '#engines/contract.js';
import type { BatchAnswer, FetchAnswer, Origin, QueryAnswer, ServerRef } from '#query/answers.js';
import { endAfterReads } from './outbox.js';

/** The pieces of a body, in order. */
export type Parts = (string | Buffer)[];

// Below this size, one string goes out with the headers in one write.
const SMALL_BYTES = 16 * 1024;
const COLUMNS = new WeakMap<readonly Column[], string>();
const SERVERS = new WeakMap<ServerRef, string>();

export function publicColumns(columns: readonly Column[]): { name: string; type: string }[] {
  return columns.map(({ name, type }) => ({ name, type }));
}

export function queryParts(answer: QueryAnswer): Parts {
  const { result } = answer;
  return [opening(result.columns), result.rows, `],${summaryOf(result)},${originOf(answer)}}`];
}

export function batchParts(answer: BatchAnswer): Parts {
  return ['{', ...resultsParts(answer.results), `,${originOf(answer)}}`];
}

export function fetchParts({ columns, rows, rowCount, position }: FetchAnswer): Parts {
  return [opening(columns), rows, `],"rowCount":${rowCount},"position":${position}}`];
}

/** The member `"results":[…]`. */
export function resultsParts(results: readonly Result[]): Parts {
  const each = results.flatMap((result, index) => [
    `${index > 0 ? ',' : ''}${opening(result.columns)}`,
    result.rows,
    `],${summaryOf(result)}}`,
  ]);
  return ['"results":[', ...each, ']'];
}

/** `{"columns":[…],"rows":[` */
export function opening(columns: readonly Column[]): string {
  let text = COLUMNS.get(columns);
  if (text === undefined)
    COLUMNS.set(columns, (text = `{"columns":${JSON.stringify(publicColumns(columns))},"rows":[`));
  return text;
}

/** The members that follow the rows. */
export function summaryOf({
  rowCount,
  rowCounts,
  truncated,
  generatedKeys,
  warnings,
  outJson,
}: Result): string {
  let text = `"rowCount":${rowCount}`;
  if (rowCounts) text += `,"rowCounts":[${rowCounts.join()}]`;
  if (truncated) text += ',"truncated":true';
  if (generatedKeys?.length) text += `,"generatedKeys":${JSON.stringify(generatedKeys)}`;
  if (outJson) text += `,"out":${outJson}`;
  if (warnings?.length) text += `,"warnings":${JSON.stringify(warnings)}`;
  return text;
}

export function originOf({ server, position, replayed }: Origin): string {
  let text = SERVERS.get(server);
  if (text === undefined) SERVERS.set(server, (text = `"server":${JSON.stringify(server)}`));
  if (position !== undefined) text += `,"position":${JSON.stringify(position)}`;
  return replayed ? `${text},"replayed":true` : text;
}

export function sendParts(
  response: ServerResponse,
  parts: Parts,
  status = 200,
  type = 'application/json',
): void {
  let length = 0;
  for (const part of parts) length += part.length;
  if (length < SMALL_BYTES) {
    let text = '';
    for (const part of parts) text += typeof part === 'string' ? part : part.toString();
    response.writeHead(status, ['content-type', type, 'content-length', String(Buffer.byteLength(text))]);
    return endAfterReads(response, text);
  }
  const bytes = parts.reduce((sum, part) => sum + Buffer.byteLength(part), 0);
  response.writeHead(status, ['content-type', type, 'content-length', String(bytes)]);
  response.cork();
  for (const part of parts) response.write(part);
  response.end();
}
