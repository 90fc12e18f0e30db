// A write that its synchronous standby has not confirmed is never reported as done.
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { until } from '../../../test/support/conditions.js';
import { failureOf } from './conformance/harness.js';

const INSERT = 'insert into unconfirmed values (?)';
const QUIET = 'set client_min_messages = error';

export function outcomeTests(harness) {
  describe('while the synchronous standby is away', () => {
    const outside = (sql) => harness.servers.primary.query(sql);
    const waiting = "from pg_stat_activity where wait_event = 'SyncRep'";
    const commitWaits = () => until(async () => (await outside(`select ${waiting}`)).length > 0);
    /** Only those who ask for it wait. */
    const connect = () => harness.connect({ settings: { startupSettings: { synchronous_commit: 'on' } } });

    beforeAll(async () => {
      await outside(`create table unconfirmed (id int); grant all on unconfirmed to app;
        create function unconfirm(int = 1) returns int language sql as $$ insert into unconfirmed values ($1) returning id $$;
        alter role all set synchronous_commit = local`);
      await harness.observer.run('set synchronous_commit = local');
      await harness.servers.primary.configure({ synchronous_standby_names: 'absent' });
      // The setting takes hold a moment after the reload.
      await until(async () => {
        let done = false;
        const write = outside('set synchronous_commit = on; select unconfirm()').then(() => (done = true));
        let waited;
        await until(
          async () =>
            done || (waited = (await outside(`select pg_cancel_backend(pid) ${waiting}`)).length > 0),
        );
        await write;
        return waited;
      });
    });
    afterAll(() => harness.servers.primary.configure({ synchronous_standby_names: '' }));

    it.each([
      ['a statement', (client) => client.run(INSERT, [1])],
      ['a select that writes', (client) => client.run('select unconfirm()')],
      ['a block', (client) => client.run('do $$ begin perform unconfirm(); end $$')],
      [
        'a transaction',
        async (client) => {
          await client.connection.begin({});
          await client.run(INSERT, [1]);
          await client.connection.commit();
        },
      ],
      [
        'a batch',
        async (client) => {
          const { error } = await client.batch([[INSERT, [1]]]);
          expect(error.fields).toEqual({ statementIndex: 0, paramSetIndex: 0 });
          throw error;
        },
      ],
    ])('the cancelled commit of %s is unknown, though warnings are off', async (_, write) => {
      const client = await connect();
      await client.run(QUIET);
      const failure = failureOf(write(client));
      await commitWaits();
      await client.connection.cancel();
      expect(await failure).toMatchObject({ code: 'outcome_unknown' });
      expect(await client.value('select 1')).toBe(1);
    });

    const SETS = [[INSERT, [71], [72], [73]]];
    const STATEMENTS = [71, 72, 73].map((id) => [`insert into unconfirmed values (${id})`]);
    it.each([
      ['its caller', 'sets', SETS],
      ['its caller', 'statements', STATEMENTS],
      ['an operator', 'sets', SETS],
      ['an operator', 'statements', STATEMENTS],
      ['an operator', 'selects', [['select unconfirm(?)', [71], [72], [73]]]],
    ])('a batch that %s cancels runs no %s behind the one in doubt', async (who, _, items) => {
      await outside('delete from unconfirmed');
      const client = await connect();
      if (who === 'its caller') await client.run(QUIET);
      const pid = await client.value('select pg_backend_pid()');
      const outcome = client.batch([['select 1'], ...items]);
      await commitWaits();
      if (who === 'its caller') await client.connection.cancel();
      else await outside(`select pg_cancel_backend(pid) ${waiting}`);
      const { results, error } = await outcome;
      expect(results).toHaveLength(1);
      expect(error).toMatchObject({
        code: 'outcome_unknown',
        fields: { statementIndex: 1, paramSetIndex: 0 },
      });
      expect(await client.value('select pg_backend_pid()')).toBe(pid);
      expect(await outside('select id from unconfirmed')).toEqual([{ id: 71 }]);
    });

    it('a batch that is cancelled in a long statement is only timed out', async () => {
      const client = await connect();
      const pid = await client.value('select pg_backend_pid()');
      const outcome = client.batch([['select pg_sleep(60)'], ['insert into unconfirmed values (74)']]);
      const sleeps = `select from pg_stat_activity
        where pid = ${pid} and wait_event = 'PgSleep'`;
      await until(async () => (await outside(sleeps)).length > 0);
      await client.connection.cancel();
      expect((await outcome).error.code).toBe('timeout');
      expect(await client.rows('select from unconfirmed where id = 74')).toEqual([]);
    });

    it('a commit that an operator cancels is unknown, though the role has warnings off', async () => {
      await outside('alter role app set client_min_messages = error');
      const client = await connect();
      await client.borrow('select 1');
      const failure = failureOf(client.borrow(INSERT, [1]));
      await commitWaits();
      await outside(`select pg_cancel_backend(pid) ${waiting}`);
      expect((await failure).code).toBe('outcome_unknown');
    });

    it('a read that ends before its cancel arrives is never in doubt', async () => {
      const client = await connect();
      await client.borrow("select lower('A')");
      const outcome = client.borrow("select lower('A')").then(
        ({ rows }) => rows[0][0],
        ({ code }) => code,
      );
      await client.connection.cancel();
      expect(['a', 'timeout']).toContain(await outcome);
    });
  });
}
