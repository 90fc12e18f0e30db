import { createServer, type Server, type Socket } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { createServer as createTlsServer } from 'node:tls';
import { Inject, Injectable } from '@nestjs/common';
import { ModuleRef } from '@nestjs/core';
import type { Settings } from '#config/settings.js';
import { listen } from '../core/listen.js';
import { LiveSettings } from '../core/live-settings.js';
import type { GrpcServer } from './grpc-server.js';

const HANDSHAKE_TIMEOUT_MS = 30_000;
// Loading holds the event loop, so the slow parts go one by one, with time for a small request in between.
const SLOW_TO_LOAD = [
  () => import('protobufjs'),
  () => import('protobufjs/ext/descriptor/index.js'),
  () => import('@grpc/grpc-js'),
];

/** The gRPC port. It holds only sockets and TLS, so that a sidecar which nobody calls by gRPC loads none of it. */
@Injectable()
export class GrpcPort {
  private readonly listener = createServer({ noDelay: true }, (socket) => this.accept(socket));
  private readonly sockets = new Set<Socket>();
  private tls: Server | undefined;
  private server: Promise<GrpcServer | undefined> | undefined;

  constructor(
    @Inject(LiveSettings) private readonly settings: LiveSettings,
    @Inject(ModuleRef) private readonly app: ModuleRef,
  ) {}

  /** Resolves to the address to dial, or to undefined if the port is off. */
  async listen(): Promise<string | undefined> {
    const { settings } = this;
    const address = settings.current.grpc.listen;
    if (!address) return undefined;
    this.tls = this.handshaker(settings.current.tls);
    settings.follow((next) => {
      const tls = this.handshaker(next.tls);
      return () => void (this.tls = tls);
    });
    return listen(this.listener, address, 'OUTRIGGER_GRPC_LISTEN');
  }

  /** Tells clients to go elsewhere, and gives answers that are still being sent `graceMs` to arrive. */
  async close(graceMs: number): Promise<void> {
    const timer = setTimeout(() => this.sockets.forEach((socket) => socket.destroy()), graceMs);
    const closed = new Promise((resolve) => this.listener.close(resolve));
    void this.server?.then((server) => server?.close());
    await closed;
    clearTimeout(timer);
  }

  private accept(socket: Socket): void {
    this.sockets.add(socket);
    socket.on('close', () => this.sockets.delete(socket)).on('error', ignore);
    if (this.tls) this.tls.emit('connection', socket);
    else void this.handOver(socket);
  }

  /** A TLS server that never listens. Each reload makes a new one, on which no older session resumes. */
  private handshaker(tls: Settings['tls']): Server | undefined {
    if (!tls) return undefined;
    const { cert, key, clientCa } = tls;
    const options = { cert, key, ca: clientCa, requestCert: clientCa !== undefined };
    return createTlsServer(
      { ...options, ALPNProtocols: ['h2'], handshakeTimeout: HANDSHAKE_TIMEOUT_MS },
      (socket) => void this.handOver(socket.on('error', ignore)),
    ).on('tlsClientError', (_error, socket) => socket.destroy());
  }

  private async handOver(socket: Socket): Promise<void> {
    const server = await (this.server ??= this.load());
    if (server && !socket.destroyed && this.listener.listening) server.accept(socket);
    else socket.destroy();
  }

  private async load(): Promise<GrpcServer | undefined> {
    try {
      const giveWay = restingBetweenSteps();
      for (const load of SLOW_TO_LOAD) await load().then(giveWay);
      const { PROTO_FILES, protoRoot } = await import('./proto-files.js');
      for (const file of PROTO_FILES) {
        protoRoot.loadSync(file);
        await giveWay();
      }
      const { GrpcServer } = await import('./grpc-server.js');
      return await GrpcServer.create(this.app, giveWay);
    } catch (error) {
      this.settings.log.error({ err: error }, 'gRPC could not be loaded');
      return (this.server = undefined);
    }
  }
}

/** Gives a function that waits half as long as the step since its last call took. */
function restingBetweenSteps(): () => Promise<void> {
  let since = performance.now();
  return async () => {
    await delay((performance.now() - since) / 2);
    since = performance.now();
  };
}

/** A socket closes after an error, and that is all there is to do. */
function ignore(): void {}
