// A receiver of OTLP traces over HTTP and gRPC, in the binary form that a collector takes.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import protobuf from 'protobufjs';

// The fields that the tests read, by their numbers in the protocol.
const ExportRequest = protobuf
  .parse(
    `syntax = "proto3";
     message Request { repeated ResourceSpans resources = 1; }
     message ResourceSpans { Resource resource = 1; repeated ScopeSpans scopes = 2; }
     message Resource { repeated Attribute attributes = 1; }
     message ScopeSpans { repeated Span spans = 2; }
     message Span {
       bytes trace_id = 1; bytes span_id = 2; string trace_state = 3; bytes parent_span_id = 4; string name = 5;
       int32 kind = 6; fixed64 start = 7; fixed64 end = 8; repeated Attribute attributes = 9; Status status = 15;
     }
     message Status { string message = 2; int32 code = 3; }
     message Attribute { string key = 1; Value value = 2; }
     message Value { oneof kind { string text = 1; bool flag = 2; int64 whole = 3; double real = 4; } }`,
  )
  .root.lookupType('Request');

const hex = (bytes = []) => Buffer.from(bytes).toString('hex');
const asObject = (attributes = []) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]));

function spansIn(bytes) {
  const { resources } = ExportRequest.toObject(ExportRequest.decode(bytes), { longs: Number });
  return resources.flatMap(({ resource, scopes }) =>
    scopes
      .flatMap(({ spans }) => spans)
      .map((span) => ({
        ...span,
        traceId: hex(span.traceId),
        spanId: hex(span.spanId),
        parentSpanId: hex(span.parentSpanId),
        attributes: asObject(span.attributes),
        resource: asObject(resource.attributes),
      })),
  );
}

export async function startReceiver() {
  const receiver = { spans: [], headers: [], everything: '' };
  const take = (bytes) => {
    receiver.everything += bytes.toString('latin1');
    receiver.spans.push(...spansIn(bytes));
  };

  const http = createServer(async (request, response) => {
    receiver.headers.push({ path: request.url, ...request.headers });
    take(Buffer.concat(await request.toArray()));
    response.writeHead(200, { 'content-type': 'application/x-protobuf' }).end();
  });
  await once(http.listen(0, '127.0.0.1'), 'listening');

  const rpc = new grpc.Server();
  const asIs = (bytes) => bytes;
  const exportSpans = ({ request }, answer) => answer(take(request), Buffer.alloc(0));
  rpc.register(
    '/opentelemetry.proto.collector.trace.v1.TraceService/Export',
    exportSpans,
    asIs,
    asIs,
    'unary',
  );
  const rpcPort = await promisify(rpc.bindAsync.bind(rpc))(
    '127.0.0.1:0',
    grpc.ServerCredentials.createInsecure(),
  );

  return Object.assign(receiver, {
    httpUrl: `http://127.0.0.1:${http.address().port}`,
    grpcUrl: `http://127.0.0.1:${rpcPort}`,
    stop() {
      rpc.forceShutdown();
      http.close().closeAllConnections();
    },
  });
}
