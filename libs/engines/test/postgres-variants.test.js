// The conformance suite on the oldest and newest PostgreSQL, and behind a pooler.
import { describe, expect, it } from 'vitest';
import { until } from '../../../test/support/conditions.js';
import { lacksPgBouncer } from '../../../test/support/pgbouncer.js';
import { lacksPostgres } from '../../../test/support/postgres.js';
import { describeConformance } from './conformance/suite.js';
import { descriptionTests } from './postgres-descriptions.js';
import { fixtureFor, pgbouncerFixture } from './postgres-fixture.js';
import { outcomeTests } from './postgres-outcomes.js';
import { statementTests } from './postgres-statements.js';

function ownTests(harness) {
  statementTests(harness);
  outcomeTests(harness);
}

describe.skipIf(lacksPostgres(13))('version 13', () =>
  describeConformance(fixtureFor(13), (harness) => {
    descriptionTests(harness);
    ownTests(harness);
  }),
);

describe.skipIf(lacksPostgres(18))('version 18', () =>
  describeConformance(fixtureFor(18), (harness) => {
    ownTests(harness);
    it('calls a column nullable until its NOT NULL has been validated', async () => {
      const client = await harness.connect();
      await client.run('create table partly (a int, b int not null)');
      await client.run('alter table partly add constraint later not null a not valid');
      const nullable = async () =>
        (await harness.engine.metadata.columns(client.connection, { table: 'partly' })).map(
          (column) => column.nullable,
        );
      expect(await nullable()).toEqual([true, false]);
      await client.run('alter table partly validate constraint later');
      expect(await nullable()).toEqual([false, false]);
    });
  }),
);

describe.skipIf(lacksPgBouncer())('session mode', () =>
  describeConformance(pgbouncerFixture, (harness) => {
    ownTests(harness);
    it("keeps Outrigger's settings when the server reloads others", async () => {
      const client = await harness.connect();
      const show = async (name) => (await client.borrow(`show ${name}`)).rows[0][0];
      const reloaded = { timezone: 'Asia/Tokyo', bytea_output: 'escape', work_mem: '5MB' };
      const reload = async (changes, isDone) => {
        for (const change of changes) await harness.servers.primary.query(`alter system ${change}`);
        await harness.servers.primary.query('select pg_reload_conf()');
        await until(async () => isDone(await show('work_mem')));
      };
      try {
        await reload(
          Object.entries(reloaded).map(([name, value]) => `set ${name} = '${value}'`),
          (size) => size === reloaded.work_mem,
        );
        expect([await show('timezone'), await show('bytea_output')]).toEqual(['UTC', 'hex']);
      } finally {
        await reload(
          Object.keys(reloaded).map((name) => `reset ${name}`),
          (size) => size !== reloaded.work_mem,
        );
      }
    });
  }),
);
