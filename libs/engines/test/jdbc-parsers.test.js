import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { dialect } from '#engines/informix/dialect.js';
import { parseSignature } from '#engines/informix/signature.js';
import { encodeFrame, encodeFrameInSteps, FrameReader } from '#engines/jdbc/bridge/frames.js';
import { forPgjdbc as inSteps } from '#engines/jdbc/postgres/placeholders.js';
import { withoutSecrets } from '#engines/jdbc/secrets.js';
import { Residue, StatementReader } from '#engines/jdbc/statement-facts.js';
import { compileSql } from '#engines/sql/compile.js';
import { parseInSteps } from '#engines/values/large-json.js';
import { atOnce } from '#memory/pace.js';

const forPgjdbc = (...args) => atOnce(inSteps(...args));

describe('frames', () => {
  it('survive any way of cutting the stream', () => {
    const frames = fc.array(fc.tuple(fc.nat(), fc.string({ unit: 'grapheme' }), fc.uint8Array()));
    const property = fc.property(frames, fc.integer({ min: 1, max: 200 }), (sent, step) => {
      const stream = Buffer.concat(
        sent.map(([channel, op, bytes]) => encodeFrame(channel, { op }, Buffer.from(bytes))),
      );
      const read = [];
      const reader = new FrameReader((channel, { op, payload }) =>
        read.push([channel, op, new Uint8Array(payload)]),
      );
      for (let at = 0; at < stream.length; at += step) reader.push(stream.subarray(at, at + step));
      expect(read).toEqual(sent);
    });
    fc.assert(property, { seed: 7 });
  });

  it('are the same when encoded in steps', () => {
    const unit = fc.oneof(fc.string({ unit: 'binary', maxLength: 3 }), fc.constantFrom('😀', 'a😀', '"\\\n'));
    const text = fc.tuple(unit, fc.nat(70_000)).map(([part, times]) => part.repeat(times));
    const document = text.map((one) => atOnce(parseInSteps(JSON.stringify({ a: [one, 1] }))));
    const sets = fc.array(
      fc.array(fc.oneof(text, document, fc.constantFrom(null, 1, true)), { maxLength: 3 }),
      { maxLength: 2 },
    );
    const property = fc.property(text, sets, fc.uint8Array(), (sql, sets, bytes) => {
      const sent = [7, { op: 'execute', sql, keep: undefined, sets }, Buffer.from(bytes)];
      expect(Buffer.concat(atOnce(encodeFrameInSteps(...sent))).equals(encodeFrame(...sent))).toBe(true);
    });
    fc.assert(property, { seed: 7, numRuns: 40 });
  });

  it('are not confused with text that a JVM prints', () => {
    expect(() => new FrameReader(() => {}).push(Buffer.from('[0.003s][info][gc] Using Serial'))).toThrow();
  });
});

describe('SQL for pgjdbc', () => {
  it.each([
    ['select $2, $1, $2', [undefined, undefined], 'select ?, ?, $1', [1, 0]],
    [
      "select a ? 'k', '?$1' from t where b ?$1",
      [undefined],
      "select a ?? 'k', '?$1' from t where b ?? ?",
      [0],
    ],
    ['select $1, $1', ['int4'], 'select (?::int4), ($1::int4)', [0]],
    ['prepare p as select $1', [], 'prepare p as select $1', []],
  ])('rewrites %s', (sql, casts, rewritten, slots) => {
    expect(forPgjdbc(sql, casts)).toMatchObject({ sql: rewritten, slots });
  });

  it("maps the server's positions back", () => {
    const { position } = forPgjdbc("select '🦆', $1, x", ['int4']);
    // The server sees: select '🦆', ($1::int4), x
    expect([8, 13, 18, 25].map(position)).toEqual([8, 13, 13, 17]);
  });

  it('refuses what the driver would split and run', () => {
    expect(() => forPgjdbc('create function f() returns int return 1; drop table t')).toThrow('several');
    expect(() => forPgjdbc('create function f() returns int begin atomic select 1; end')).not.toThrow();
  });
});

describe("Informix's braces", () => {
  it.each([
    ['update t set tags = SET{1,2}', 0],
    ['insert into t values (1, LIST{1,?})', 1],
    ["update t set s = SET{'{a}'} where id = ?", 1],
    ['update t set s = multiset {list{?}, LIST{}}', 1],
    ["update t set {it's a comment?} s = set{? {and this?}}", 1],
    ['select {+ index(t i) ?} a from t where ? in set{?}', 2],
  ])('keep %s whole', (sql, params) => {
    const { text, slots } = compileSql(sql, 'positional', dialect);
    expect([text, slots.length]).toEqual([sql, params]);
  });

  it('can hold named parameters', () => {
    const { text, slots } = compileSql('insert into t values (:a, SET{:b})', 'named', dialect);
    expect([text, slots]).toEqual(['insert into t values (?, SET{?})', ['a', 'b']]);
  });
});

describe('what a statement may leave behind', () => {
  const reader = new StatementReader(dialect.syntax);
  it.each([
    ["select count(*), upper(name) from t where id in (?) and note = 'f(x)'", 'None'],
    ['savepoint a', 'None'],
    ['insert into sales:app.t (a, b) values (?, ?)', 'ThroughTriggers'],
    ['select app.upper(name) from t', 'ThroughRoutines'],
    ['select "f" (1) from t', 'ThroughRoutines'],
    ['insert into t (a) values (s.nextval)', 'ThroughRoutines'],
    ['select * from table(LIST{f(1)})', 'ThroughRoutines'],
    ['{call p(?)}', 'ThroughRoutines'],
    ['execute procedure p()', 'ThroughRoutines'],
    ['select a from t into temp u', 'Direct'],
    ['{ hidden } set role admin', 'Direct'],
    ['create temp table u (a int)', 'Direct'],
    ['select @a := 1', 'Direct'],
    ['select set(@a, 1)', 'Direct'],
    ['update t set (a, b) = (1, 2)', 'ThroughTriggers'],
  ])('%s: %s', (sql, residue) => expect(reader.factsOf(sql).residue).toBe(Residue[residue]));

  it('takes no comment for a SELECT that MySQL might skip', () => {
    const mysql = new StatementReader({ placeholders: 'positional', mysql: true });
    expect(mysql.factsOf('/*!999999 select */ call p()')).toMatchObject({
      verb: 'other',
      residue: Residue.Direct,
    });
  });
});

describe("a driver's message", () => {
  const hidden = (message, password, properties = {}) =>
    withoutSecrets(message, { user: 'reporting', password, jdbc: { properties } }, 'jdbc:x://db1/warehouse');

  it.each(['a', 'e', 'for', '1', 'password', 'reporting', 'warehouse'])(
    'does not give away the password %j by its gaps',
    (password) => {
      const message =
        'password authentication failed for user "reporting" at db1/warehouse: a refusal, code 1';
      expect(hidden(message, password)).toBe(message);
      expect(hidden(`Refused {Password=${password}, a=1} at //app:${password}@db1`, password)).toBe(
        'Refused {Password=***, a=1} at //app:***@db1',
      );
    },
  );

  it('has longer secrets starred wherever they stand', () => {
    const properties = { sslKeyPassword: 'x(y*', keyStore: 'visible-file' };
    expect(hidden('Tried hunter2hunter2, x(y* and visible-file', 'hunter2hunter2', properties)).toBe(
      'Tried ***, *** and visible-file',
    );
  });
});

describe('an SPL signature', () => {
  const param = (name, type, more) => ({ name, type, mode: 'in', hasDefault: false, ...more });

  it('has modes, defaults and types of several words', () => {
    const source = `CREATE DBA FUNCTION "app".f ( -- (a comment)
        Id LIKE orders.id, OUT total DECIMAL(16, 2), note VARCHAR(20) DEFAULT 'a, (b', { x, y }
        INOUT seen DATETIME YEAR TO FRACTION(3), scan REFERENCES BYTE DEFAULT NULL)
      RETURNING INT AS n, DATETIME HOUR TO SECOND AS at, MONEY(8,2) DEFINE i, j INT; RETURN 1, 2, 3 WITH RESUME; END FUNCTION`;
    expect(parseSignature(source)).toEqual({
      params: [
        param('id', 'like orders.id'),
        param('total', 'decimal(16,2)', { mode: 'out' }),
        param('note', 'varchar(20)', { hasDefault: true }),
        param('seen', 'datetime year to fraction(3)', { mode: 'inout' }),
        param('scan', 'byte', { hasDefault: true }),
      ],
      returns: ['int', 'datetime hour to second', 'money(8,2)'],
      resumes: true,
    });
  });

  it('can have no parameters, or unnamed ones', () => {
    expect(parseSignature('create procedure p() end procedure')).toEqual({
      params: [],
      returns: [],
      resumes: false,
    });
    const external =
      "create function f(int, char(3), double precision) returns boolean external name 'f.so' language c";
    expect(parseSignature(external)).toMatchObject({
      params: ['int', 'char(3)', 'double precision'].map((type) => param(null, type)),
      returns: ['boolean'],
    });
  });

  it('is read without fault from any text', () => {
    const words = fc.constantFrom(
      '(',
      ')',
      ',',
      'returning',
      'int',
      'out',
      'default',
      'as',
      'to',
      ';',
      "'",
      '{',
    );
    const property = fc.property(fc.array(words, { maxLength: 14 }), (parts) => {
      expect(parseSignature(parts.join(' ')).params).toBeInstanceOf(Array);
    });
    fc.assert(property, { seed: 7, numRuns: 1000 });
  });
});
