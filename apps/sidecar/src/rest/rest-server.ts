import { createServer, type RequestListener, type Server, type ServerResponse } from 'node:http';
import { createServer as createSecureServer, Server as SecureServer } from 'node:https';
import { createSecureContext, type TlsOptions } from 'node:tls';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import type { FastifyReply } from 'fastify';
import type { Settings } from '#config/settings.js';
import { invalidRequest } from '#errors/errors.js';
import { listen } from '../core/listen.js';
import type { LiveSettings } from '../core/live-settings.js';
import { sendProblem } from './problem.js';

const TIMEOUTS = {
  headersTimeout: 30_000,
  // For receiving a body, which can be a large object.
  requestTimeout: 3_600_000,
  // Longer than clients keep an idle connection, so that it is never the server that closes it under a request.
  keepAliveTimeout: 620_000,
};

/** The HTTP server of the REST port, and Nest's adapter for it. */
export class RestServer {
  readonly adapter: FastifyAdapter;
  private readonly server: Server;
  private framework!: RequestListener;
  private answerQuery!: (response: ServerResponse) => unknown;

  constructor(private readonly settings: LiveSettings) {
    const dispatch: RequestListener = (request, response) => {
      if (request.url === '/v1/query' && request.method === 'POST') this.answerQuery(response);
      else this.framework(request, response);
    };
    const { tls } = settings.current;
    this.server = tls
      ? createSecureServer({ ...TIMEOUTS, ...secureOptions(tls) }, dispatch)
      : createServer(TIMEOUTS, dispatch);
    const { server } = this;
    if (server instanceof SecureServer) {
      settings.follow(({ tls: next }) => {
        const options = secureOptions(next!);
        // Throws now what would otherwise be thrown when half of the settings have been applied.
        createSecureContext(options);
        return () => server.setSecureContext(options);
      });
    }
    this.adapter = new FastifyAdapter({
      skipMiddie: true,
      schemaController: { compilersFactory: { buildValidator: noSchemas, buildSerializer: noSchemas } },
      serverFactory: (handler: RequestListener) => {
        this.framework = handler;
        return this.server;
      },
      frameworkErrors: (_error: Error, _request: unknown, reply: FastifyReply) =>
        void sendProblem(reply.hijack().raw, invalidRequest('The path is malformed or too long.')),
    });
    // Routes read their own bodies, since Fastify's parser would round numbers.
    const fastify = this.adapter.getInstance();
    fastify.removeAllContentTypeParsers();
    fastify.addContentTypeParser('*', (_request, _payload, done) => done(null));
  }

  /** Resolves to the URL of the port. */
  async listen(answerQuery: (response: ServerResponse) => unknown): Promise<string> {
    this.answerQuery = answerQuery;
    await this.adapter.getInstance().ready();
    const address = await listen(this.server, this.settings.current.http.listen, 'OUTRIGGER_HTTP_LISTEN');
    return `${this.server instanceof SecureServer ? 'https' : 'http'}://${address}`;
  }

  /** Gives answers that are still being sent `graceMs` to arrive. */
  async close(graceMs: number): Promise<void> {
    const timer = setTimeout(() => this.server.closeAllConnections(), graceMs);
    await new Promise((resolve) => this.server.close(resolve));
    clearTimeout(timer);
  }
}

/** Stands in for Fastify's schema compilers, which are slow to load. */
function noSchemas(): never {
  throw new Error('No route may have a Fastify schema');
}

function secureOptions({ cert, key, clientCa }: NonNullable<Settings['tls']>): TlsOptions {
  return { cert, key, ca: clientCa, requestCert: clientCa !== undefined, minVersion: 'TLSv1.2' };
}
