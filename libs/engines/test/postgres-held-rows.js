// In a batch, the first rows of a type on a connection wait until it has been looked up.
import { beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { Output } from '#engines/postgres/output.js';
import { Spool } from '#memory/spool.js';

const skies = (count, width) => `select 'calm'::sky, repeat('x', ${width}) from generate_series(1, ${count})`;

export function heldRowTests(harness) {
  describe('rows that wait for their type', () => {
    beforeAll(() => harness.observer.run("create type sky as enum ('calm')"));

    it.each([1, 2])('do not outlast a cancel that comes while %i results are encoded', async (count) => {
      const client = await harness.connect();
      const { release } = Output.prototype;
      let cancelled;
      vi.spyOn(Output.prototype, 'release').mockImplementation(function* () {
        cancelled ??= client.connection.cancel();
        // Each step uses up a turn, as those of a large result do.
        for (let turn = 0; turn < 10; turn++, yield) {
          for (const end = performance.now() + 5; performance.now() < end;);
        }
        yield* release.call(this);
      });
      onTestFinished(() => vi.restoreAllMocks());
      await client.connection.begin({});
      const { results, error } = await client.batch([
        ...[[skies(1, 1)], ["select array['calm'::sky]"]].slice(0, count),
        ['do $$ begin insert into items (id) values (1); end $$'],
      ]);
      await cancelled;
      expect([results.length, error?.code]).toEqual([count, 'timeout']);
      if (count > 1) expect(results[1].rows).toEqual([[['calm']]]);
      expect(await client.ids()).toEqual([]);
    });

    it('count against the budget only up to maxRows', async () => {
      const client = await harness.connect();
      const budget = { remaining: 50_000 };
      const { results } = await client.batch([[skies(1000, 1000)]], { maxRows: 2, budget });
      expect(results[0]).toMatchObject({ rows: Array(2).fill(['calm', 'x'.repeat(1000)]), truncated: true });
      expect(budget.remaining).toBeGreaterThan(0);
    });

    it('start no wait for memory while they are encoded, since nothing would await it', async () => {
      const client = await harness.connect();
      const release = vi.spyOn(Output.prototype, 'release');
      onTestFinished(() => vi.restoreAllMocks());
      let waits = 0;
      const wait = () => void (waits += release.mock.calls.length);
      const memory = { hold: () => true, refused: false, spool: () => new Spool(2 ** 22), wait };
      const { results } = await client.batch([[skies(2, 100_000)]], { memory });
      expect([results[0].rows.length, release.mock.calls.length, waits]).toEqual([2, 1, 0]);
    });
  });
}
