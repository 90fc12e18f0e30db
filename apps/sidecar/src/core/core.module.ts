import { Module, type DynamicModule } from '@nestjs/common';
import { Gateway } from '#query/gateway.js';
import { Authenticator } from '../auth/authenticator.js';
import { Lifecycle } from './lifecycle.js';
import { LiveSettings } from './live-settings.js';

/** What every transport shares. */
@Module({})
export class CoreModule {
  static with(settings: LiveSettings): DynamicModule {
    const gateway = new Gateway(settings.log);
    settings.follow((next) => () => gateway.datasources.apply(next));
    return {
      module: CoreModule,
      global: true,
      providers: [
        { provide: LiveSettings, useValue: settings },
        { provide: Gateway, useValue: gateway },
        Authenticator,
        Lifecycle,
      ],
      exports: [LiveSettings, Gateway, Authenticator, Lifecycle],
    };
  }
}
