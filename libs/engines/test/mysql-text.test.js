// The parts of the MySQL engine that need no server.
import { PassThrough } from 'node:stream';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { toSessionZone, toUtc } from '#engines/mysql/datetime.js';
import { dialect } from '#engines/mysql/dialect.js';
import { keepsTransaction } from '#engines/mysql/heads.js';
import { bind, needsAnswers } from '#engines/mysql/params/typing.js';
import { findUses } from '#engines/mysql/params/uses.js';
import { withoutRepeats } from '#engines/mysql/params/repeats.js';
import { positions, toPosition } from '#engines/mysql/positions.js';
import { ask } from '#engines/mysql/session.js';
import { Text } from '#engines/mysql/text.js';
import { Wire } from '#engines/mysql/wire.js';
import { atOnce } from '#memory/pace.js';
import { tokenize } from '#engines/sql/tokens.js';

const SEEDED = { seed: 7, numRuns: 300 };

describe('what a parameter meets', () => {
  const label = ({ source, relation }) =>
    (source.scope
      ? `${source.scope.source}: ${source.column}`
      : `${source.routine.join('.')}(${source.position})`) + (relation === 'same' ? '' : ` ${relation}`);
  const found = (sql) =>
    new Text(sql).uses.map(({ peers, lost }) => (lost ? 'lost' : peers[0] && label(peers[0])));

  it.each(
    [
      ['insert into t (a, `b c`) values (?, ?), (1, ?)', ['t: a', 't: `b c`', 't: `b c`']],
      ['REPLACE LOW_PRIORITY db.t PARTITION (p) VALUE (1, ?, hex(?))', ['db.t: 1', undefined]],
      ['insert ignore t set a = ? on duplicate key update b = ?', ['t: a', 't: b']],
      [
        'insert into t (a, b) select ?, x from u where y = ? on duplicate key update b = ?',
        ['t: a', 'u: y', 't: b'],
      ],
      ['insert into t select ?, u.*, ?, v.*, ? from u, v', ['t: 0', 'lost', 't: -1']],
      [
        'update t join u using (id) set t.a = coalesce(?, t.a), b = b + ? where u.c <=> ?',
        ['t join u using (id): t.a', 't join u using (id): b operand', 't join u using (id): u.c'],
      ],
      [
        'delete from t where a not in (?, ?) or b between ? and ? limit ?',
        ['t: a', 't: a', 't: b', 't: b', undefined],
      ],
      ['delete from t using t join u using (id) where b = ?', ['t join u using (id): b']],
      ['select ? from t x where (? >= x.a and not b != ?) for update', [undefined, 't x: x.a', 't x: b']],
      ['select 1 from t where a in (select b from u where c = ?) and d = ?', ['u: c', 't: d']],
      ['select 1 from t where a = ? union select 2 from u where a = ?', ['t: a', 'u: a']],
      ['select 1 from t join u on u.a = ?', ["t join u on u.a =  '2000-01-01' : u.a"]],
      ['select 1 from t where hex(a) = ? or a like ? or @v = ? or a = ? collate x', Array(4).fill(undefined)],
      [
        "select replace(a, ?, '?'), extract(year from b) from t /* c = ? */ where d = ?",
        ['t: a part', 't: d'],
      ],
      [
        'update t set flag = total > ?, b = b || ? where a = ? || c = ?',
        ['t: total', 't: b part', 't: a', 't: c'],
      ],
      ['update t set a = case when end > ? then ? else t.end end, 2fa = ?', ['t: end', 't: a', 't: 2fa']],
      ['call db.p(?, f(1, ?))', ['db.p(1)', 'f(2)']],
      ['execute immediate ? using ?', [undefined, 'lost']],
      [`select 1 from t where a = ${'('.repeat(5000)}?${')'.repeat(5000)}`, ['lost']],
    ].map(([sql, expected]) => [sql.slice(0, 100), sql, expected]),
  )('%s', (_, sql, expected) => expect(found(sql)).toEqual(expected));

  it('gives one answer for each placeholder, whatever surrounds it', () => {
    const word = fc.constantFrom(
      ...`? ? ( ( ) ) , . = + || * @ ; [ ] "q" 1 t a insert into values select from where update delete using set with as in between
        and not coalesce partition case when then end union join having call execute interval binary over cast`.split(
        /\s+/,
      ),
    );
    const property = fc.property(fc.array(word, { maxLength: 25, size: 'max' }), (words) => {
      expect(new Text(words.join(' ')).uses).toHaveLength(words.filter((text) => text === '?').length);
    });
    fc.assert(property, { ...SEEDED, numRuns: Number(process.env.RUNS ?? 5000) });
  });

  it('gives up on a statement whose parameters meet too much, and says so', () => {
    const many = (text, separator) => Array(2000).fill(text).join(separator);
    const { uses } = new Text(
      `select 1 from (select coalesce(${many('?', ',')}) c) d where ${many('c = x', ' and ')}`,
    );
    expect(uses.every(({ lost }) => lost)).toBe(true);
    expect(
      new Text(`insert into t values ${Array(21_845).fill('(?, ?, ?)')}`).uses.at(-1).peers,
    ).toHaveLength(1);
  });

  it.each([
    ['insert into t (a, b, c) values ', '(?, unhex(?), now())', ',\n', ' on duplicate key update b = ?'],
    ['delete from t where b = ? and a not in (', '?', ', ', ' + 1) and c = ?'],
    ['insert into t values ', "(#, ?, 'a (#', -#.5, ?)", ', ', ', (?, 1, 2, ?, 3)'],
    ['update t set b = case id ', 'when # then ?', ' ', ' end'],
    ['select 1 from t where (a, b) in (', '(?, ?)', ',', ') and c in (?, ?)'],
    ['update t set b = case ', 'when `id` = ? then ?', ' ', ' + c else b end where a = ?'],
    ['select 1 from t where ', '(a = ? and b > ?)', ' OR ', ' and c = ?'],
    ["select 1 from t where a = ? and b = 'in (", '?', ', ', ")' and c = ?"],
    ['select 1 from t where a = ? -- ', 'or b = ?', '\n', ' and c = ?'],
    ['select 1 from t where a = ? /* ', 'b = ?', ' or ', ' */ and c = ?'],
  ])('is found without reading every copy in %s%s…', (before, piece, separator, after) => {
    const sql =
      before + Array.from({ length: 2000 }, (_, n) => piece.replaceAll('#', n)).join(separator) + after;
    const plainly = (uses) => uses.map((use) => ({ ...use, peers: use.peers.map(label) }));
    expect(atOnce(withoutRepeats(sql)).sql.length).toBeLessThan(250);
    expect(plainly(new Text(sql).uses)).toEqual(
      plainly(atOnce(findUses(sql, tokenize(sql, dialect.syntax)))),
    );
  });

  it('is asked each time for a number, unless that looks up an index or is plain digits to store', () => {
    const asks = (sql, params) => {
      const text = new Text(sql);
      const sources = text.uses.flatMap(({ peers }) => peers.map(({ source }) => source));
      text.remembered = {
        types: new Map(sources.map((source) => [source, { type: 'int', kind: 'integer' }])),
        indexed: new Set(sources.filter(({ column }) => column === 'id')),
        at: Infinity,
      };
      return needsAnswers(text, { params });
    };
    expect(asks('update t set n = ?, m = m + ? where id = ?', [1, 2, 3])).toBe(false);
    expect(asks('insert into t (id, n) values (?, ?)', [1, 2])).toBe(false);
    expect(asks('update t set n = ? where id = ?', [1e21, 3])).toBe(true);
    expect(asks('update t set m = n = ?', [1])).toBe(true);
    expect(asks('delete from t where n = ?', [1])).toBe(true);
  });

  // No MySQL server runs in these tests.
  it('is cast to JSON for MySQL alone', () => {
    const text = new Text('select 1 from t where id = ? and doc=?');
    const given = { params: [1, { a: 1 }], types: [null, 'json'] };
    expect([false, true].map((mariadb) => bind(text, given, undefined, { zone: 0, mariadb }).sql)).toEqual([
      'select 1 from t where id = ? and doc= cast(? as json)',
      text.sql,
    ]);
  });
});

it.each([
  ['set @a = 1, @role = 2', true],
  ['/* why */ explain update t set a = 1', true],
  ['set statement max_statement_time = 1 for delete from t', true],
  ['rollback to a', true],
  ['rollback', false],
  ['analyze table t', false],
  ['set autocommit = 1', false],
  ["set password = 'x'", false],
  ['set statement tx_read_only = 0 for delete from t', false],
  ['set statement max_statement_time = 1 for drop table t', false],
  ['/*!999999 insert */ drop table t', false],
  ['do: begin commit; end', false],
])('knows that %j keeps its transaction: %s', (sql, keeps) => expect(keepsTransaction(sql)).toBe(keeps));

it.each([
  ['-- why\n# and\n/* ** how */ (SELECT*from t)', true],
  ['with c as (select 1) select * from c', true],
  ['/*!999999 select */ call p()', false],
  ['/*M!999999 select */ call p()', false],
  ['--\u007f select\ncall p()', false],
  ['/* */ call p() /* */ select ', false],
  ['selected: begin end', false],
])('takes %j for a query: %s', (sql, isQuery) => expect(new Text(sql).isQuery).toBe(isQuery));

describe('timestamps', () => {
  it('come back from any session zone as they went in', () => {
    const instant = fc.date({
      min: new Date('1970-01-02Z'),
      max: new Date('2106-01-01Z'),
      noInvalidDate: true,
    });
    const property = fc.property(instant, fc.integer({ min: -779, max: 780 }), (date, zone) => {
      const text = date.toISOString().replace('Z', '789Z');
      expect(toUtc(toSessionZone(text, zone, 0), zone)).toBe(text);
    });
    fc.assert(property, SEEDED);
  });

  it('leave a day that does not exist for the server to refuse', () => {
    expect(toSessionZone('2023-02-30T00:00:00Z', 0, 0)).toBe('2023-02-30T00:00:00Z');
  });
});

describe('GTID positions', () => {
  const A = '3e11fa47-71ca-11e1-9e33-c80aa9429562';
  const B = '4e11fa47-71ca-11e1-9e33-c80aa9429562';

  it.each([
    ['0-1-10', '0-1-9', true],
    ['0-1-10,0-2-11', '0-1-10', true],
    ['0-1-12', '0-2-11', false],
    ['0-2-10', '0-1-10', false],
    ['0-1-9007199254740992', '0-1-9007199254740993', false],
    ['0-1-10', '0-1-10,1-1-1', false],
    ['1-1-1,0-1-10', '0-1-10,1-1-1', true],
    ['0-1-1', '', true],
    [`${A}:1-9,\n${B}:1`, `${A.toUpperCase()}:2-5:9`, true],
    [`${A}:1-3:5-9`, `${A}:1-9`, false],
    [`${A}:1-9`, `${A}:1,${B}:1`, false],
    [`${A}:1-9:tag:1-2`, `${A}:tag:3`, false],
    [`${A}:1-9:tag:1-2`, `${A}:1:tag:2`, true],
  ])('%j has reached %j: %s', (held, wanted, reached) => {
    const pair = [held, wanted].map(toPosition);
    expect(pair.every(positions.isValid)).toBe(true);
    expect(positions.reached(...pair)).toBe(reached);
  });
});

describe('the wire, on a fake socket', () => {
  const counted = (text) => [
    0xfc,
    Buffer.byteLength(text) & 0xff,
    Buffer.byteLength(text) >> 8,
    ...Buffer.from(text),
  ];
  const framed = (packet) => [packet.length & 0xff, packet.length >> 8, 0, 0, ...packet];
  const COLUMN = [
    ...['def', '', '', '', 'v', ''].flatMap(counted),
    12,
    45,
    0,
    0,
    0,
    0,
    0,
    253,
    0,
    0,
    0,
    0,
    0,
  ];
  const EOF = [0xfe, 0, 0, 2, 0];

  it('reads the same rows wherever the network cuts them', async () => {
    const cells = fc.array(fc.option(fc.string({ unit: 'grapheme', maxLength: 100, size: 'max' })));
    const property = fc.asyncProperty(
      cells,
      fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 }),
      async (values, sizes) => {
        let receive;
        const answer = ask(
          new Wire({ socket: new PassThrough(), onData: (handler) => (receive = handler) }),
          'select',
        );
        const rows = values.map((value) => (value === null ? [0xfb] : counted(value)));
        const bytes = Buffer.from([[1], COLUMN, EOF, ...rows, EOF].flatMap(framed));
        const reused = Buffer.alloc(40);
        for (let at = 0, turn = 0; at < bytes.length;) {
          const length = bytes.copy(reused, 0, at, at + sizes[turn++ % sizes.length]);
          receive(reused, length);
          at += length;
        }
        expect(await answer).toEqual(values.map((v) => ({ v })));
      },
    );
    await fc.assert(property, { ...SEEDED, numRuns: 100 });
  });
});
