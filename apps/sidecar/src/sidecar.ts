import 'reflect-metadata';
import { NestFactory } from '@nestjs/core';
import { Gateway } from '#query/gateway.js';
import { Lifecycle } from './core/lifecycle.js';
import { LiveSettings, type SettingsSource } from './core/live-settings.js';
import { GrpcPort } from './grpc/grpc-port.js';
import { OpsServer } from './ops/ops-server.js';
import { QueryController } from './rest/query.controller.js';
import { RestServer } from './rest/rest-server.js';
import { SidecarModule } from './sidecar.module.js';

export interface Sidecar {
  httpUrl: string;
  opsUrl: string;
  grpcAddress?: string;
  settings: LiveSettings;
  lifecycle: Lifecycle;
  /** Resolves once a shutdown has ended. */
  stopped: Promise<void>;
  /** Stops now, rolling back what is open. */
  stop(): Promise<void>;
}

const LAST_ANSWERS_MS = 1000;

/** Resolves once every port is open and every server has been tried. */
export async function startSidecar(source: SettingsSource): Promise<Sidecar> {
  const settings = new LiveSettings(source);
  const rest = new RestServer(settings);
  const app = await NestFactory.create(SidecarModule.with(settings), rest.adapter, {
    logger: false,
    bodyParser: false,
    abortOnError: false,
  });
  const lifecycle = app.get(Lifecycle);
  const grpc = app.get(GrpcPort);
  const stopped = lifecycle.drained.then(async () => {
    await Promise.all([rest.close(LAST_ANSWERS_MS), grpc.close(LAST_ANSWERS_MS)]);
    await app.close();
    settings.log.info('Stopped');
  });
  const stop = (): Promise<void> => {
    lifecycle.request({ minDelayMs: 0, maxDelayMs: 0 });
    return stopped;
  };

  try {
    await app.init();
    const opsUrl = await app.get(OpsServer).listen();
    const { datasources } = app.get(Gateway);
    await datasources.apply(settings.current);
    const queries = app.get(QueryController);
    const httpUrl = await rest.listen((response) => queries.answerQuery(response));
    const grpcAddress = await grpc.listen();
    await Promise.all(datasources.all.map(({ topology }) => topology.started));
    lifecycle.markStarted();
    settings.log.info({ httpUrl, grpcAddress, opsUrl }, 'Serving');
    return { httpUrl, grpcAddress, opsUrl, settings, lifecycle, stopped, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
