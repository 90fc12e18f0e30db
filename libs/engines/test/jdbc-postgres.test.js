import { describe } from 'vitest';
import { createEngine } from '#engines/jdbc/engine.js';
import { jdbcSettings, lacksPgjdbc, PGJDBC, pgjdbcServer } from '../../../test/jdbc/servers.js';
import { describeConformance } from './conformance/suite.js';
import { postgresFixture } from './postgres-fixture.js';

const fixture = {
  ...postgresFixture,
  name: 'jdbc (pgjdbc)',
  createEngine,
  serverAt: pgjdbcServer,
  async start() {
    const { settings, ...cluster } = await postgresFixture.start();
    const servers = settings.servers.map(pgjdbcServer);
    return { ...cluster, settings: { ...settings, engine: 'jdbc', servers, jdbc: jdbcSettings(PGJDBC) } };
  },
};

describe.skipIf(lacksPgjdbc())('PostgreSQL', () => describeConformance(fixture));
