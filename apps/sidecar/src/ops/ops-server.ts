import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { Inject, Injectable, type OnApplicationShutdown } from '@nestjs/common';
import { Registry } from 'prom-client';
import { listen } from '../core/listen.js';
import { LiveSettings } from '../core/live-settings.js';
import { Health, type Verdict } from './health.js';

type Page = [status: number, contentType: string, body: string];

/** Probes and metrics, on a server of their own that has no way to run SQL. */
@Injectable()
export class OpsServer implements OnApplicationShutdown {
  private readonly server = createServer((request, response) => void this.answer(request, response));

  constructor(
    @Inject(LiveSettings) private readonly settings: LiveSettings,
    @Inject(Health) private readonly health: Health,
    @Inject(Registry) private readonly registry: Registry,
  ) {}

  async listen(): Promise<string> {
    return `http://${await listen(this.server, this.settings.current.ops.listen, 'OUTRIGGER_OPS_LISTEN')}`;
  }

  onApplicationShutdown(): void {
    this.server.close();
    this.server.closeAllConnections();
  }

  private async answer({ method, url = '' }: IncomingMessage, response: ServerResponse): Promise<void> {
    const path = method === 'GET' || method === 'HEAD' ? url.split('?')[0]! : '';
    const [status, contentType, body] = await this.page(path).catch((error: unknown): Page => {
      this.settings.log.error({ path, err: error }, 'An operations page failed');
      return [500, 'text/plain', 'The page failed.\n'];
    });
    response.writeHead(status, { 'content-type': contentType, 'cache-control': 'no-store' }).end(body);
  }

  private async page(path: string): Promise<Page> {
    switch (path) {
      case '/startupz':
        return healthPage(await this.health.startup());
      case '/livez':
        return healthPage(await this.health.liveness());
      case '/readyz':
        return healthPage(await this.health.readiness());
      case '/metrics':
        return [200, this.registry.contentType, await this.registry.metrics()];
      default:
        return [404, 'text/plain', 'This port has GET /startupz, /livez, /readyz and /metrics.\n'];
    }
  }
}

function healthPage({ healthy, report }: Verdict): Page {
  return [healthy ? 200 : 503, 'application/json', JSON.stringify(report)];
}
