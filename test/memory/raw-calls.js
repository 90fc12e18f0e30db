// Requests whose bytes the caller controls: what is sent, and whether the answer is read. Answers are not decoded.
import { once } from 'node:events';
import { request } from 'node:http';
import { connect } from 'node:http2';
import { RPCS } from '../support/grpc.js';

const HEAD_BYTES = 2000;

/** `reads: false` stops after the headers, and `resume` then reads on. Outcomes are `ok`, an error's code, or `cut`. */
function outcomeOf(stream, verdict) {
  const seen = { bytes: 0, head: '' };
  return new Promise((resolve) => {
    stream.on('error', () => undefined).on('close', () => resolve({ ...seen, outcome: verdict(seen) }));
    if (stream.destroyed) resolve({ ...seen, outcome: verdict(seen) });
    stream.on('data', (chunk) => {
      if (seen.bytes < HEAD_BYTES) seen.head += chunk.toString('latin1', 0, HEAD_BYTES);
      seen.bytes += chunk.length;
    });
    stream.resume();
  });
}

/** Resolves at the answer's headers, with `read` to take the rest and `hangUp` to leave. */
export async function startRest(sidecar, path, body, headers) {
  const outgoing = request(sidecar.httpUrl + path, {
    method: 'POST',
    agent: false,
    headers: { 'content-type': 'application/json', ...headers },
  });
  outgoing.on('error', () => undefined).end(body);
  const [response] = await once(outgoing, 'response');
  response.on('error', () => undefined);
  const verdict = ({ head }) =>
    !response.complete ? 'cut' : response.statusCode === 200 ? 'ok' : /"code":"(\w+)"/.exec(head)[1];
  return { read: () => outcomeOf(response, verdict), hangUp: () => outgoing.destroy() };
}

/** `message` is a request of that RPC, or its bytes. */
export async function startGrpc(sidecar, name, message, headers) {
  const bytes = Buffer.isBuffer(message) ? message : RPCS[name].requestSerialize(message);
  const session = connect(`http://${sidecar.grpcAddress}`, { maxSessionMemory: 1000 }).on(
    'error',
    () => undefined,
  );
  const stream = session.request({
    ':method': 'POST',
    ':path': RPCS[name].path,
    'content-type': 'application/grpc',
    te: 'trailers',
    ...headers,
  });
  const prefix = Buffer.alloc(5);
  prefix.writeUInt32BE(bytes.length, 1);
  stream.on('error', () => undefined).write(prefix);
  stream.end(bytes);
  let [status] = await once(stream, 'response');
  const end = () => stream.on('end', () => stream.destroy());
  stream.on('trailers', (trailers) => (status = trailers)).on('close', () => session.destroy());
  const verdict = () =>
    status['grpc-status'] === '0' ? 'ok' : (status['grpc-message']?.split(':')[0] ?? 'cut');
  return { read: () => outcomeOf(end(), verdict), hangUp: () => session.destroy() };
}

/** A protobuf field with a length. Large requests are built from these, since a library would take minutes. */
export function field(id, ...parts) {
  const content = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const length = [];
  let rest = content.length;
  for (; rest > 0x7f; rest >>>= 7) length.push((rest & 0x7f) | 0x80);
  return Buffer.concat([Buffer.from([(id << 3) | 2, ...length, rest]), content]);
}
