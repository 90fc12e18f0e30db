// A gRPC client as a user would make it: grpc-js and the shipped .proto files, and none of the sidecar's code.
import { readdirSync } from 'node:fs';
import { PassThrough } from 'node:stream';
import { fileURLToPath } from 'node:url';
import grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import protobuf from 'protobufjs';

export const PROTO_FOLDER = fileURLToPath(new URL('../../proto', import.meta.url));

const definition = loadSync(
  readdirSync(`${PROTO_FOLDER}/outrigger/v1`).map((name) => `outrigger/v1/${name}`),
  { includeDirs: [PROTO_FOLDER], longs: String, enums: String, defaults: true },
);

/** By the name of the RPC. */
export const RPCS = Object.assign({}, ...Object.values(definition).filter((member) => !member.format));

const RichStatus = protobuf
  .parse(
    `syntax = "proto3";
     message Any { string type_url = 1; bytes value = 2; }
     message Status { int32 code = 1; string message = 2; repeated Any details = 3; }`,
  )
  .root.lookupType('Status');

/** Adds `status` (the code's name), and `rich` and `problem` from the status details. */
function explain(error) {
  const [bytes] = error.metadata.get('grpc-status-details-bin');
  const rich = bytes && RichStatus.decode(bytes);
  const problem = rich && definition['outrigger.v1.Problem'].deserialize(rich.details[0].value);
  return Object.assign(error, { status: grpc.status[error.code], rich, problem });
}

/** `headers` go with every call. A request that is a Buffer is sent as it is. */
export function connectGrpc(
  address,
  { credentials = grpc.credentials.createInsecure(), headers: always, options } = {},
) {
  const client = new grpc.Client(address, credentials, {
    'grpc.max_receive_message_length': -1,
    'grpc.use_local_subchannel_pool': 1,
    'grpc.enable_http_proxy': 0,
    ...options,
  });
  const prepare = (name, { headers, deadlineMs } = {}) => {
    const { path, requestSerialize, responseDeserialize } = RPCS[name] ?? name;
    const metadata = new grpc.Metadata();
    for (const [key, value] of Object.entries({ ...always, ...headers })) metadata.set(key, value);
    const serialize = (request) => (Buffer.isBuffer(request) ? request : requestSerialize(request));
    const callOptions = deadlineMs === undefined ? {} : { deadline: Date.now() + deadlineMs };
    return { method: [path, serialize, responseDeserialize], settings: [metadata, callOptions] };
  };
  const answered = (start) => {
    let call;
    const answer = new Promise((resolve, reject) => {
      call = start((error, response) => (error ? reject(explain(error)) : resolve(response)));
    });
    return Object.assign(answer, { call });
  };

  return {
    /** `name` is an RPC of outrigger.v1, or a method definition. The promise has the grpc-js `call`. */
    call(name, request = {}, extra) {
      const { method, settings } = prepare(name, extra);
      return answered((done) => client.makeUnaryRequest(...method, request, ...settings, done));
    },
    /** Yields the answers, and then throws if the call failed. Leaving the loop cancels it. */
    async *stream(name, request, extra) {
      const { method, settings } = prepare(name, extra);
      const call = client.makeServerStreamRequest(...method, request, ...settings);
      const failure = new Promise((resolve) => call.on('error', resolve).on('status', () => resolve()));
      try {
        // The call's own iterator drops the answers that it holds when an error comes.
        yield* call.pipe(new PassThrough({ objectMode: true, highWaterMark: 1 }));
        if (await failure) throw explain(await failure);
      } finally {
        call.cancel();
      }
    },
    /** Write the requests to the promise's `call`, and end it. */
    upload(name, extra) {
      const { method, settings } = prepare(name, extra);
      return answered((done) => client.makeClientStreamRequest(...method, ...settings, done));
    },
    close: () => client.close(),
  };
}

export async function collect(iterable) {
  const items = [];
  for await (const item of iterable) items.push(item);
  return items;
}

/** The error of a call that must fail. */
export function failureOf(answer) {
  return answer.then(
    (value) => Promise.reject(new Error(`It succeeded with ${JSON.stringify(value)?.slice(0, 300)}`)),
    (error) => error,
  );
}
