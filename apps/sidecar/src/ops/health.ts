import { Inject, Injectable, ServiceUnavailableException } from '@nestjs/common';
import { HealthCheckService, type HealthIndicatorResult } from '@nestjs/terminus';
import { Gateway } from '#query/gateway.js';
import type { Server } from '#topology/server.js';
import { Lifecycle } from '../core/lifecycle.js';

export interface Verdict {
  healthy: boolean;
  report: object;
}

/** No check here sends anything to a database, or looks at load or at Redis. */
@Injectable()
export class Health {
  constructor(
    @Inject(HealthCheckService) private readonly terminus: HealthCheckService,
    @Inject(Lifecycle) private readonly lifecycle: Lifecycle,
    @Inject(Gateway) private readonly gateway: Gateway,
  ) {}

  /** Every port is open and every server has been tried once. A database that is down does not hold it up. */
  startup(): Promise<Verdict> {
    return this.check({ sidecar: { status: this.lifecycle.state === 'starting' ? 'down' : 'up' } });
  }

  liveness(): Promise<Verdict> {
    return this.check({ sidecar: { status: 'up' } });
  }

  /** One datasource that is down must not take away the others. */
  readiness(): Promise<Verdict> {
    const { all } = this.gateway.datasources;
    // A datasource that a reload has just made holds its requests until its servers have been tried.
    const serving = all.filter(
      ({ topology }) => !topology.settled || topology.servers.some(({ usable }) => usable),
    );
    const indicators: HealthIndicatorResult = {
      sidecar: { status: this.lifecycle.state === 'serving' ? 'up' : 'down' },
    };
    // A server with no free slot is load. Were it to fail readiness, old pods would never make way for new ones.
    const hopeful = serving.length > 0 || all.some(({ topology }) => topology.servers.some(isFull));
    for (const datasource of all) {
      const status = serving.includes(datasource) ? 'up' : hopeful ? 'degraded' : 'down';
      indicators[`datasource:${datasource.name}`] = { status };
    }
    return this.check(indicators);
  }

  private async check(indicators: HealthIndicatorResult): Promise<Verdict> {
    try {
      return { healthy: true, report: await this.terminus.check([() => indicators]) };
    } catch (error) {
      if (!(error instanceof ServiceUnavailableException)) throw error;
      return { healthy: false, report: error.getResponse() as object };
    }
  }
}

function isFull({ problem }: Server): boolean {
  return problem?.kind === 'busy';
}
