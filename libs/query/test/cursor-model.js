import fc from 'fast-check';

/** JDBC's rules, one row at a time, over the rows 1 to `size`. */
export function model(size) {
  let position = 0;
  const moveTo = (row) => (position = Math.max(0, Math.min(size + 1, row)));
  return ({ direction, offset, count }) => {
    const targets = {
      next: position + 1,
      prior: position - 1,
      first: 1,
      last: size,
      current: position,
      relative: position + offset,
      absolute: offset < 0 ? size + 1 + offset : offset,
    };
    const rows = [];
    moveTo(targets[direction]);
    while (position >= 1 && position <= size && rows.push(position) < count)
      moveTo(position + (direction === 'prior' ? -1 : 1));
    return { rows, position };
  };
}

const count = fc.oneof(
  { weight: 9, arbitrary: fc.integer({ min: 1, max: 4 }) },
  { weight: 1, arbitrary: fc.constant(2 ** 31 - 1) },
);
const offset = fc.oneof(
  { weight: 9, arbitrary: fc.integer({ min: -9, max: 9 }) },
  { weight: 1, arbitrary: fc.maxSafeInteger() },
);
const move = fc.oneof(
  fc.record({ direction: fc.constantFrom('next', 'prior', 'first', 'last', 'current'), count }),
  fc.record({ direction: fc.constantFrom('absolute', 'relative'), offset, count }),
);
/** A number of rows, and moves over them. */
export const walks = [
  fc.integer({ min: 0, max: 7 }),
  fc.array(move, { minLength: 1, maxLength: 15, size: 'max' }),
];
