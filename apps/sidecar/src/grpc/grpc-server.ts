// Everything that gRPC needs hangs from this file, which is loaded on the first connection.
import type { Duplex } from 'node:stream';
import {
  Server,
  ServerCredentials,
  type ConnectionInjector,
  type ServiceDefinition,
  type UntypedHandleCall,
} from '@grpc/grpc-js';
import type { PackageDefinition } from '@grpc/proto-loader';
import { ReflectionService } from '@grpc/reflection';
import type { ModuleRef } from '@nestjs/core';
import protobuf from 'protobufjs';
import { Gateway } from '#query/gateway.js';
import { Admin } from '../admin/admin.js';
import { HolderView } from '../admin/holder-view.js';
import { Health } from '../ops/health.js';
import { fileDescriptors } from './descriptors.js';
import { RpcPipeline, type RpcHandler } from './rpc-pipeline.js';
import { GrpcHealth, healthSchema } from './grpc-health.js';
import { methodsOf } from './methods.js';
import { definitionsOf, schema } from './schema.js';

const MAX_STREAMS_PER_CONNECTION = 1024;
// Finds a peer that has vanished, whose streams would otherwise keep their buffers.
const KEEPALIVE_MS = 120_000;
// For health checks and reflection, which grpc-js reads itself, and which need no token.
const MAX_OTHER_MESSAGE_BYTES = 16 * 1024;

/** Where grpc-js takes each HTTP/2 stream. That is private, and its version is pinned for it. */
interface StreamIntake {
  _streamHandler(interceptors: unknown, ...request: Parameters<RpcHandler>): void;
}

/**
 * A grpc-js server that is given its sockets by GrpcPort. Nest's gRPC transport is not used: it wraps each RPC in
 * observables, which cost time and know no backpressure, and it decodes messages itself.
 */
export class GrpcServer {
  private readonly server: Server;
  private readonly injector: ConnectionInjector;
  private readonly health: GrpcHealth;

  /** `giveWay` is awaited between the slow steps. */
  static async create(app: ModuleRef, giveWay: () => Promise<void>): Promise<GrpcServer> {
    await giveWay();
    const created = new GrpcServer(app);
    const fileDescriptorProtos: Uint8Array[] = [];
    await giveWay();
    for (const file of fileDescriptors([schema, healthSchema])) {
      fileDescriptorProtos.push(file);
      await giveWay();
    }
    const reflection = new ReflectionService({
      files: { fileDescriptorProtos },
    } as unknown as PackageDefinition);
    await giveWay();
    reflection.addToServer(created.server);
    await giveWay();
    return created;
  }

  private constructor(app: ModuleRef) {
    const anywhere = { strict: false };
    const gateway = app.get(Gateway, anywhere);
    const handlers = new Map<string | undefined, RpcHandler>();
    const server = (this.server = createServer(handlers));
    const pipeline = new RpcPipeline(gateway.admission);
    const methods = methodsOf(gateway, app.get(Admin, anywhere), app.get(HolderView, anywhere));
    const services = servicesOf(schema);
    for (const rpc of services.flatMap(({ methodsArray }) => methodsArray))
      handlers.set(pathOf(rpc), pipeline.handlerFor(rpc, methods[rpc.name]!));
    this.health = new GrpcHealth(app.get(Health, anywhere), services.map(nameOf));
    const { check, watch } = this.health;
    addService(server, healthSchema.lookupService('Health'), (rpc) => (rpc.name === 'Watch' ? watch : check));
    this.injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  }

  /** Takes a socket on which any TLS handshake is done. */
  accept(socket: Duplex): void {
    this.injector.injectConnection(socket);
  }

  /** Tells clients to go elsewhere, and lets running RPCs end. */
  close(): void {
    this.health.close();
    this.server.tryShutdown(() => undefined);
  }
}

/** grpc-js keeps the connections, and answers whatever `handlers` has no path for. */
function createServer(handlers: ReadonlyMap<string | undefined, RpcHandler>): Server {
  const server = new Server({
    'grpc.enable_channelz': 0,
    'grpc.max_concurrent_streams': MAX_STREAMS_PER_CONNECTION,
    'grpc.keepalive_time_ms': KEEPALIVE_MS,
    'grpc.max_receive_message_length': MAX_OTHER_MESSAGE_BYTES,
  });
  const intake = server as unknown as StreamIntake;
  const handleOther = intake._streamHandler.bind(server);
  intake._streamHandler = (interceptors, stream, headers) => {
    const isGrpc = headers['content-type']?.startsWith('application/grpc');
    const handler = isGrpc && handlers.get(headers[':path']);
    if (handler) handler(stream, headers);
    else handleOther(interceptors, stream, headers);
  };
  return server;
}

/** Messages stay bytes on their way through grpc-js. */
function addService(
  server: Server,
  service: protobuf.Service,
  handlerFor: (rpc: protobuf.Method) => unknown,
): void {
  const asIs = (bytes: Buffer): Buffer => bytes;
  const coding = {
    requestSerialize: asIs,
    requestDeserialize: asIs,
    responseSerialize: asIs,
    responseDeserialize: asIs,
  };
  const definition: ServiceDefinition = Object.fromEntries(
    service.methodsArray.map((rpc) => [
      rpc.name,
      {
        path: pathOf(rpc),
        requestStream: false,
        responseStream: !!rpc.responseStream,
        ...coding,
      },
    ]),
  );
  server.addService(
    definition,
    Object.fromEntries(service.methodsArray.map((rpc) => [rpc.name, handlerFor(rpc) as UntypedHandleCall])),
  );
}

function pathOf({ parent, name }: protobuf.Method): string {
  return `/${nameOf(parent as protobuf.Service)}/${name}`;
}

function servicesOf(root: protobuf.Root): protobuf.Service[] {
  return definitionsOf(root).filter((member) => member instanceof protobuf.Service);
}

function nameOf({ fullName }: protobuf.Service): string {
  return fullName.slice(1);
}
