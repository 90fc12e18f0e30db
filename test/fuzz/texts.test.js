// Damaged and arbitrary text for each parser: it gives a sound result or a clear error, and never a crash.
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { SettingsError } from '#config/errors.js';
import { lookUpSqlhosts } from '#config/informix/sqlhosts.js';
import { parseUrls } from '#config/urls/parse.js';
import { dialect as informix } from '#engines/informix/dialect.js';
import { dialect as mysql } from '#engines/mysql/dialect.js';
import { dialect as postgres } from '#engines/postgres/dialect.js';
import { compileSql, sourcePosition } from '#engines/sql/compile.js';
import { splitScript } from '#engines/sql/script.js';
import { tokenize } from '#engines/sql/tokens.js';
import { documentOf, LargeJson, parseJson, stringifyJson } from '#engines/values/json.js';
import { LARGE_JSON_LENGTH, parseInSteps } from '#engines/values/large-json.js';
import { OutriggerError } from '#errors/errors.js';
import { atOnce } from '#memory/pace.js';
import { hashOf } from '#query/ledger/request-hash.js';
import { mutate, outcome, seeded } from './seeds.js';

const editsOf = (scraps, maxLength = 4) =>
  fc.array(fc.tuple(fc.nat(), fc.nat(3), fc.constantFrom('', ...scraps)), { maxLength });

describe('JSON', () => {
  const scraps = [...'[]{}",:\\ \n\0-.e0', '\\u', '\\ud83d', '\\u00e9', 'null', '1.0', 'é', '😀'];
  const documents = fc
    .tuple(fc.jsonValue({ stringUnit: 'binary', maxDepth: 4 }), fc.constantFrom(0, 1))
    .map(([value, indent]) => JSON.stringify(value, undefined, indent));

  test('a damaged text is read as JSON.parse reads it, or refused', () => {
    const property = fc.property(documents, editsOf(scraps), (whole, edits) => {
      const text = mutate(whole, edits);
      const ours = outcome(() => parseJson(text), OutriggerError);
      const theirs = outcome(() => JSON.parse(text), SyntaxError);
      if (!ours.error) expect({ value: JSON.parse(stringifyJson(ours.value)) }).toEqual(theirs);
      else if (!theirs.error) expect(ours.error.message).toMatch(/surrogate/);
    });
    fc.assert(property, seeded(2000));
  });

  test('a large text, parsed in steps, has the same value, text, hash and faults as when parsed whole', () => {
    const times = (part) => Math.ceil((1.2 * LARGE_JSON_LENGTH) / (part.length + 1));
    const list = (part) => `[${Array(times(part)).fill(part)}]`;
    const shapes = [
      list,
      (part) =>
        `{${Array.from({ length: times(`"00":${part}`) }, (_, at) => `"${(at * 7) % 1000}":${part}`)}}`,
      (part) => ` [ 1.10, {"__proto__" : ${list(part)} , "a":[${list(part)}]}, ${part} ] `,
      (part) => `["${`${JSON.stringify(part).slice(1, -1)}\\ud83d\\ude00`.repeat(times(part) * 2)}"]`,
      (part) => `[${' '.repeat(2 * LARGE_JSON_LENGTH)}${part.length % 2 ? part : ''}]`,
    ];
    let large = 0;
    const property = fc.property(
      documents,
      fc.constantFrom(...shapes),
      editsOf(scraps, 1),
      (part, shape, edits) => {
        const text = mutate(shape(part), edits);
        const whole = outcome(() => parseJson(text), OutriggerError);
        const stepped = outcome(() => atOnce(parseInSteps(text)), OutriggerError);
        expect(stepped.error?.code).toBe(whole.error?.code);
        if (whole.error) return;
        if (stepped.value instanceof LargeJson) large++;
        expect(stringifyJson(stepped.value) === stringifyJson(whole.value)).toBe(true);
        expect(documentOf(stepped.value) === text.trim()).toBe(true);
        expect(atOnce(hashOf(stepped.value))).toBe(atOnce(hashOf(whole.value)));
      },
    );
    fc.assert(property, { ...seeded(80), endOnFailure: true });
    expect(large).toBeGreaterThan(20);
  });
});

describe.each(Object.entries({ postgres, mysql, informix }))('SQL of %s', (_name, dialect) => {
  const scraps = [
    ...'\'"`\\?;(){}[]#$:@ \n\r\t\0,.*/-',
    ...[
      '--',
      '/*',
      '*/',
      '/*!',
      '$$',
      '$a$',
      '$1',
      '$0',
      '$99999999999',
      ':a',
      '::',
      '??',
      "E'",
      "U&'",
      '\ud83d',
      '😀',
    ],
    ...[
      'select ',
      'begin ',
      'end ',
      'case ',
      'create function ',
      'atomic ',
      'delimiter ',
      'with ',
      ' in ',
      'set ',
    ],
    ...[
      '{fn ',
      '{d ',
      '{ts ',
      '{call ',
      '{? = call ',
      '{oj ',
      '{escape ',
      '{limit ',
      'ucase(',
      'locate(',
      '1e',
      'x',
    ],
  ];
  const texts = fc
    .array(fc.constantFrom(...scraps), { maxLength: 24, size: 'max' })
    .map((parts) => parts.join(''));

  test('tokens are pieces of the text, in order', () => {
    const property = fc.property(texts, (sql) => {
      let at = 0;
      for (const { start, end, text } of outcome(() => tokenize(sql, dialect.syntax), OutriggerError).value ??
        []) {
        expect(start >= at && end > start && sql.slice(start, end) === text).toBe(true);
        at = end;
      }
    });
    fc.assert(property, seeded(3000));
  });

  test('any text is compiled and split, or refused as a bad request', () => {
    const property = fc.property(texts, fc.constantFrom('none', 'positional', 'named'), (sql, style) => {
      const compiled = outcome(() => compileSql(sql, style, dialect), OutriggerError);
      const split = outcome(() => splitScript(sql, dialect), OutriggerError);
      for (const { error } of [compiled, split])
        if (error) expect(error.code).toMatch(/^(invalid_request|request_too_large)$/);
      if (!compiled.error) expect(sourcePosition(sql, compiled.value, 1)).toBeLessThanOrEqual(sql.length + 1);
    });
    fc.assert(property, seeded(3000));
  });
});

const SQLHOSTS = `# servers
sales group - - i=1,e=sales_b
sales_a onsoctcp db-a.example 9088 g=sales
sales_b onsocssl [::1] 9089 g=sales,csm=(x)
local onipcshm host place
`;

function expectSound(servers) {
  expect(servers.length).toBeGreaterThan(0);
  for (const { host, port } of servers) {
    expect(typeof host).toBe('string');
    expect(Number.isInteger(port) && port >= 0 && port <= 65_535).toBe(true);
  }
}

test('a damaged URL gives servers or a SettingsError, which never holds the password', () => {
  const secret = 'ZqXwKvJy';
  const urls = fc.constantFrom(
    `postgres://app:${secret}@db-a:5432,[::1]:5433/shop?sslmode=require&options=-c%20search_path%3Da`,
    `postgresql://db/shop?user=app&password=${secret}&connect_timeout=5`,
    `mysql://app:${secret}@db:3306/shop?ssl-mode=REQUIRED`,
    `jdbc:postgresql://a:1,b:2/shop?user=app&password=${secret}`,
    `jdbc:sqlserver://db:1433;databaseName=shop;password=${secret}`,
    `jdbc:informix-sqli://db:9088/shop:INFORMIXSERVER=sales_a;user=app;password=${secret}`,
    `jdbc:informix-sqli:/shop:INFORMIXSERVER=sales;SQLH_TYPE=FILE;SQLH_FILE=sqlhosts;password=${secret}`,
  );
  const scraps = [
    ...':/@?&=;,[]%#"\\ \n\0é',
    '%zz',
    '%00',
    '%E9',
    '99999',
    '__proto__=1&',
    '&constructor=1',
    '\ud83d',
  ];
  const property = fc.property(urls, editsOf(scraps, 3), (whole, edits) => {
    const url = mutate(whole, edits);
    const { value, error } = outcome(
      () => parseUrls([url], () => ({ text: SQLHOSTS, shown: 'sqlhosts' })),
      SettingsError,
    );
    if (value) expectSound(value.servers);
    // Where what marks it as a password has been damaged, it is none any more.
    else if (new RegExp(`://app:${secret}@|[?&;]password=${secret}`).test(url))
      expect(error.message).not.toContain(secret);
  });
  fc.assert(property, seeded(4000));
});

test('a damaged sqlhosts file gives servers or a SettingsError', () => {
  const scraps = [...' \t\n\r#=,()*-[]:\0é', 'group', 'g=sales', 'e=', 'sales ', '70000', 'onsoctcp '];
  const property = fc.property(
    editsOf(scraps, 6),
    fc.constantFrom('sales', 'SALES_A', 'local', '__proto__'),
    (edits, name) => {
      const { value } = outcome(
        () => lookUpSqlhosts(mutate(SQLHOSTS, edits), name, 'sqlhosts'),
        SettingsError,
      );
      if (value) expectSound(value);
    },
  );
  fc.assert(property, seeded(3000));
});
