import 'reflect-metadata';
import { NestFactory } from '@nestjs/core';
import { Gateway } from '#query/gateway.js';
import { Lifecycle } from './core/lifecycle.js';
import { LiveSettings, type SettingsSource } from './core/live-settings.js';
import { GrpcPort } from './grpc/grpc-port.js';
import { OpsServer } from './ops/ops-server.js';
import { PostgresPort } from './postgres-port/postgres-port.js';
import { QueryController } from './rest/query.controller.js';
import { RestServer } from './rest/rest-server.js';
import { SidecarModule } from './sidecar.module.js';

/** What signal handlers act on. */
export interface Controls {
  settings: LiveSettings;
  lifecycle: Lifecycle;
}

/** A running sidecar. */
export interface Sidecar extends Controls {
  httpUrl: string;
  opsUrl: string;
  grpcAddress?: string;
  /** `host:port`, or the path of a Unix socket. */
  postgresAddress?: string;
  /** Counts the requests that have no answer yet. */
  inFlight: () => number;
  /** Resolves once a shutdown has ended. */
  stopped: Promise<void>;
  /** Stops now, rolling back what is open. */
  stop(): Promise<void>;
}

const LAST_ANSWERS_MS = 1000;

/** Resolves once every server has been tried. `onListening` comes before that, when every port is open. */
export async function startSidecar(
  source: SettingsSource,
  onListening?: (controls: Controls) => void,
): Promise<Sidecar> {
  const settings = await LiveSettings.load(source);
  const rest = new RestServer(settings);
  const app = await NestFactory.create(SidecarModule.with(settings), rest.adapter, {
    logger: false,
    bodyParser: false,
    abortOnError: false,
  });
  const lifecycle = app.get(Lifecycle);
  const grpc = app.get(GrpcPort);
  const postgres = app.get(PostgresPort);
  const stopped = lifecycle.drained.then(async () => {
    await Promise.all([rest, grpc, postgres].map((port) => port.close(LAST_ANSWERS_MS)));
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
    const { datasources, admission } = app.get(Gateway);
    await datasources.apply(settings.current);
    const queries = app.get(QueryController);
    const httpUrl = await rest.listen((response) => queries.answerQuery(response));
    const grpcAddress = await grpc.listen();
    const postgresAddress = await postgres.listen();
    settings.followFiles();
    onListening?.({ settings, lifecycle });
    await lifecycle.start();
    if (lifecycle.state === 'serving')
      settings.log.info({ httpUrl, grpcAddress, postgresAddress, opsUrl }, 'Serving');
    const inFlight = (): number => admission.inFlight;
    return { httpUrl, grpcAddress, postgresAddress, opsUrl, settings, lifecycle, inFlight, stopped, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
