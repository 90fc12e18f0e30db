import type { IncomingHttpHeaders, ServerHttp2Stream } from 'node:http2';
import type protobuf from 'protobufjs';
import { invalidRequest } from '#errors/errors.js';
import { paced } from '#memory/pace.js';
import type { Admission } from '#query/admission/admission.js';
import type { Call } from '#query/admission/call.js';
import { watchReader } from '#query/admission/reader-watch.js';
import { Deadline, timeoutOf } from './deadline.js';
import { converterFor, decodeMessage, type Body } from './decode.js';
import { encoderFor } from './encode.js';
import { Exchange } from './exchange.js';
import { isLarge, piecesOf, piecesOfRow } from './large-answer.js';
import { decodeInSteps, LARGE_MESSAGE_BYTES } from './large-request.js';
import { MessageReader } from './message-reader.js';
import type { Method, Streams } from './method.js';
import { BAD_TIMEOUT, statusOf } from './status.js';

export type RpcHandler = (stream: ServerHttp2Stream, headers: IncomingHttpHeaders) => void;

const FIRST_MESSAGE_MS = 30_000;

/** gRPC's side of admission, which all RPCs share: it reads the metadata, the deadline and the messages. */
export class RpcPipeline {
  constructor(private readonly admission: Admission) {}

  handlerFor(definition: protobuf.Method, method: Method): RpcHandler {
    const { admission } = this;
    const requestType = definition.resolvedRequestType!;
    const answerType = definition.resolvedResponseType!;
    const convert = converterFor(requestType);
    const decode = (bytes: Buffer): Body => convert(decodeMessage(requestType, bytes));
    const encode = encoderFor(answerType);

    const serve = async (
      exchange: Exchange,
      headers: IncomingHttpHeaders,
      timeoutMs: number,
    ): Promise<void> => {
      const { stream } = exchange;
      const call = admission.begin(method.operation, 'grpc');
      const hangUp = (): unknown => exchange.ended || call.hangUp();
      stream.on('close', hangUp);
      const reader = new MessageReader(
        stream,
        String(headers['grpc-encoding'] ?? 'identity'),
        admission,
        call,
      );
      const deadline = timeoutMs === Infinity ? undefined : new Deadline(call, exchange, timeoutMs);
      const send: Streams['send'] = (answer) => {
        if (Buffer.isBuffer(answer)) return exchange.write(answer);
        return isLarge(answer)
          ? exchange.writePieces(piecesOf(answerType, answer))
          : exchange.write(encode(answer));
      };
      const sendRow: Streams['sendRow'] = (columns, row) =>
        watchReader(call, exchange.writePieces(piecesOfRow(answerType, columns, row)), exchange).catch(() =>
          exchange.cut(),
        );
      try {
        admission.identify(call, headers);
        const bytes = await (definition.requestStream ? firstOf(call, reader) : reader.only());
        const isSmall = definition.requestStream || bytes.length <= LARGE_MESSAGE_BYTES;
        const body = isSmall ? decode(bytes) : await paced(decodeInSteps(requestType, bytes), call);
        exchange.mayWrite = body.access !== 'read' || body.session !== undefined;
        call.throwIfAborted();
        const rest = definition.requestStream ? requestsOf(reader, decode) : undefined;
        const answer = await method.run(call, body, { send, sendRow, rest });
        exchange.answering = true;
        const sending = answer || !definition.responseStream ? send(answer ?? {}) : undefined;
        if (sending) await watchReader(call, sending, exchange);
        exchange.end();
        admission.succeed(call);
      } catch (thrown) {
        const error = admission.explain(call, thrown);
        exchange.end(statusOf(error));
        admission.fail(call, error);
      }
      deadline?.clear();
      // An HTTP/2 stream outlives minor collections, and so would all that its listener refers to.
      stream.off('close', hangUp);
      reader.close();
    };

    return (stream, headers) => {
      // It closes after an error, and that is all there is to do.
      const exchange = new Exchange(stream.on('error', ignore));
      const timeoutMs = timeoutOf(headers);
      if (Number.isNaN(timeoutMs)) exchange.end(BAD_TIMEOUT);
      else void serve(exchange, headers, timeoutMs);
    };
  }
}

function ignore(): void {}

async function* requestsOf(reader: MessageReader, decode: (bytes: Buffer) => Body): AsyncGenerator<Body> {
  for (let bytes; (bytes = await reader.next(false));) yield decode(bytes);
}

async function firstOf(call: Call, reader: MessageReader): Promise<Buffer> {
  call.setTimeout(FIRST_MESSAGE_MS);
  const first = await reader.next(true);
  if (!first) throw invalidRequest('The stream has no message.');
  return first;
}
