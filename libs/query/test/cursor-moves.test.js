import fc from 'fast-check';
import { expect, test } from 'vitest';
import { CursorMoves } from '#query/cursors/cursor-moves.js';
import { model, walks } from './cursor-model.js';

test('any moves give what they give on an array', async () => {
  const property = fc.asyncProperty(...walks, async (size, moves) => {
    const array = Array.from({ length: size }, (_, index) => index + 1);
    const read = async (first, wanted, direction, rows) => {
      const ahead = direction === 'forward' ? array.slice(first - 1) : array.slice(0, first).reverse();
      return rows.push(...ahead.slice(0, wanted));
    };
    const cursor = new CursorMoves({ read, size: async () => size }, true);
    const expected = model(size);
    for (const step of moves) {
      const rows = [];
      await cursor.fetch(step, rows);
      expect({ rows, position: cursor.position }).toEqual(expected(step));
      expect(cursor.onRow).toBe(cursor.position >= 1 && cursor.position <= size);
    }
  });
  await fc.assert(property, { seed: 4, numRuns: 1000 });
});
