import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { redactSql } from '../src/telemetry/redact.ts';

const POSTGRES = { placeholders: 'numbered', dollarQuotes: true, nestedComments: true };
const MYSQL = { placeholders: 'positional', mysql: true };
const UNKNOWN = { placeholders: 'positional' };

describe('redactSql', () => {
  it.each([
    [
      POSTGRES,
      'select a1, "B c" from t2 where x = $1 and y = :y',
      'select a1, "B c" from t2 where x = $1 and y = :y',
    ],
    [POSTGRES, "select 'a''b', E'c\\n', $q$d'$q$, x'1F', true", 'select ?, ?, ?, x?, ?'],
    [POSTGRES, 'select 1.5e10, 0xBEEF, 1_000, -7::int, a[12]', 'select ?, ?, ?, -?::int, a[?]'],
    [POSTGRES, 'select /* a /* b */ c */ x -- d\n\tfrom t', 'select x from t'],
    [POSTGRES, "(select 'a')", '(select ?)'],
    [POSTGRES, "select a, 'O'Brien secret' from t", 'select a, …'],
    [POSTGRES, "select 'it' s secret' from t", 'select …'],
    [POSTGRES, "select 'a\\' secret \\'b'", 'select …'],
    [POSTGRES, "alter role app password 'secret'", 'ALTER ROLE …'],
    [POSTGRES, 'set app.tenant = secret', 'SET …'],
    [POSTGRES, 'commit', 'COMMIT'],
    [POSTGRES, 'secret', '…'],
    [POSTGRES, '', '…'],
    [MYSQL, 'select `a`, "secret", _utf8\'b\' # c', 'select `a`, ?, _utf8?'],
    [UNKNOWN, 'select "secret" from t', 'select ? from t'],
    [UNKNOWN, 'select a, $$secret$$', 'select a, …'],
    [UNKNOWN, "select a, q'[it's secret's]'", 'select a, …'],
  ])('case %#', (syntax, sql, text) => {
    expect(redactSql(sql, syntax).text).toBe(text);
  });

  it('names only operations that it knows', () => {
    const operations = ['  Select 1', '{call p()}', 'secret'].map(
      (sql) => redactSql(sql, POSTGRES).operation,
    );
    expect(operations).toEqual(['SELECT', 'CALL', undefined]);
  });

  it('keeps nothing of a quoted value, whatever is in it and wherever the text is cut', () => {
    const piece = fc.constantFrom("'", '"', '\\', '$$', '--', '/*', '*/', '#', '`', '\n', ' ', 'secret');
    const value = fc.array(piece, { maxLength: 12 }).map((pieces) => pieces.join(''));
    const doubled = (text) => `'${text.replaceAll("'", "''")}'`;
    const slashed = (text) => `'${text.replace(/['\\]/g, '\\$&')}'`;
    // Either way of quoting can be the right one, as the server's settings decide.
    const property = fc.property(
      fc.constantFrom(POSTGRES, MYSQL, UNKNOWN),
      fc.constantFrom(doubled, slashed),
      fc.array(value, { minLength: 1, maxLength: 4 }),
      fc.oneof(fc.constant(1), fc.integer({ min: 1990, max: 2045 })),
      (syntax, quote, values, blanks) => {
        const sql = `select${' '.repeat(blanks)}${values.map(quote).join(', ')} from t`;
        expect(redactSql(sql, syntax).text).not.toMatch(/sec/);
      },
    );
    fc.assert(property, { seed: 6, numRuns: 3000 });
  });
});
