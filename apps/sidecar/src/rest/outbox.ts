import type { ServerResponse } from 'node:http';

let waiting: [ServerResponse, string][] = [];

/**
 * Ends a response once this turn of the event loop has read all that was ready. Connections that came free
 * are then back at work before any time goes into answers.
 */
export function endAfterReads(response: ServerResponse, body: string): void {
  if (waiting.push([response, body]) === 1) setImmediate(sendAll);
}

function sendAll(): void {
  const due = waiting;
  waiting = [];
  for (const [response, body] of due) response.end(body);
}
