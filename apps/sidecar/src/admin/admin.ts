import { Inject, Injectable } from '@nestjs/common';
import { invalidRequest, OutriggerError } from '#engines/errors.js';
import type { Call } from '#query/call.js';
import { hasScope } from '#query/caller.js';
import type { Datasource } from '#query/datasource.js';
import { Gateway } from '#query/gateway.js';
import { activateRequest, pauseRequest, resumeRequest } from '#query/requests.js';
import { validate } from '#query/validate.js';
import { Lifecycle } from '../core/lifecycle.js';
import { LiveSettings } from '../core/live-settings.js';

const DEFAULT_DRAIN_MS = 30_000;

/** An operator's commands, whichever transport brings them. */
@Injectable()
export class Admin {
  constructor(
    @Inject(Gateway) private readonly gateway: Gateway,
    @Inject(LiveSettings) private readonly settings: LiveSettings,
    @Inject(Lifecycle) private readonly lifecycle: Lifecycle,
  ) {}

  activate(call: Call, body: unknown): { server: string; activePool: string } {
    const { datasource: name, ...activation } = validate(activateRequest, body);
    if ((activation.pool === undefined) === (activation.server === undefined)) {
      throw invalidRequest('Give either pool ("primary" or "secondary") or server.');
    }
    const datasource = this.gateway.datasources.get(name);
    requireAdmin(call, datasource.name);
    const server = datasource.topology.activate(activation);
    return { server: server.name, activePool: server.probe!.role };
  }

  async pause(call: Call, body: unknown): Promise<{ paused: true; drained: boolean }> {
    const { datasource, timeoutMs = DEFAULT_DRAIN_MS } = validate(pauseRequest, body);
    const drains = this.targets(call, datasource).map(({ topology }) => topology.router.pause(timeoutMs));
    return { paused: true, drained: (await Promise.all(drains)).every(Boolean) };
  }

  async resume(call: Call, body: unknown): Promise<{ paused: false }> {
    const { datasource } = validate(resumeRequest, body);
    await Promise.all(this.targets(call, datasource).map(({ topology }) => topology.router.resume()));
    return { paused: false };
  }

  async reload(call: Call): Promise<{ reloaded: true }> {
    requireAdmin(call, '*');
    await this.settings.reload();
    return { reloaded: true };
  }

  quit(call: Call): { quitting: true } {
    requireAdmin(call, '*');
    this.lifecycle.quit();
    return { quitting: true };
  }

  private targets(call: Call, name: string | undefined): Datasource[] {
    const { datasources } = this.gateway;
    const targets = name === undefined ? datasources.all : [datasources.get(name)];
    for (const datasource of targets) requireAdmin(call, datasource.name);
    return targets;
  }
}

function requireAdmin({ caller }: Call, datasource: string): void {
  if (hasScope(caller, datasource, 'admin')) return;
  const what = datasource === '*' ? 'all datasources' : `the datasource ${datasource}`;
  throw new OutriggerError('forbidden', `This token lacks the admin scope on ${what}.`);
}
