import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { parseProfile } from '#query/profiles/parse.js';
import { loadProfiles } from '#query/profiles/profiles.js';
import { declare, scratchFolders } from './folder.js';

const folderWith = scratchFolders();
const POSTGRES = { engine: 'postgres', servers: [{}] };
const jdbc = (jdbcUrl) => ({
  engine: 'jdbc',
  servers: [{ jdbcUrl }],
  jdbc: { classpath: [], properties: {} },
});

async function load(profiles, connection = POSTGRES) {
  return Object.fromEntries((await loadProfiles({ name: 'db', profiles, connection })).statements);
}

const SAMPLE = `-- Orders.

-- name: orders.byId
-- access: read
-- timeout: 2s
-- One order, or none.
select 'größe', :a, :b
from orders;

-- engine: mysql
select 'it\\'s', :b, :c;

-- name: orders.add
-- access: write
insert into orders values (?)
`;

describe('a profile file', () => {
  const utf16 = (text) => Buffer.from(text, 'utf16le');
  it.each([
    ['plainly', SAMPLE],
    ['with a BOM', `\ufeff${SAMPLE}`],
    ['with CRLF', SAMPLE.replaceAll('\n', '\r\n')],
    ['with CR', SAMPLE.replaceAll('\n', '\r')],
    ['as UTF-16', utf16(`\ufeff${SAMPLE.replaceAll('\n', '\r\n')}`)],
    ['as big-endian UTF-16', utf16(`\ufeff${SAMPLE}`).swap16()],
    ['as UTF-16 with no BOM', utf16(SAMPLE)],
    ['as Windows-1252', Buffer.from(SAMPLE, 'latin1')],
    [
      'with other case and blanks',
      SAMPLE.replace(/-- (\w+): (.*)/g, (_, key, value) => `\t--${key.toUpperCase()} :\t${value} `),
    ],
  ])('reads the same saved %s', async (_, content) => {
    expect(await load(folderWith({ 'orders.SQL': content }))).toMatchObject({
      'orders.byId': {
        line: 3,
        access: 'read',
        timeoutMs: 2000,
        comment: 'One order, or none.',
        sql: "select 'größe', :a, :b\nfrom orders;",
        template: { names: ['a', 'b', 'c'] },
      },
      'orders.add': { line: 13, access: 'write', sql: 'insert into orders values (?)' },
    });
  });

  it.each([
    [POSTGRES, 'select 2'],
    [{ engine: 'mysql', servers: [{}] }, 'select 1'],
    [jdbc('jdbc:postgresql://a/b'), 'select 2'],
    [jdbc('jdbc:hsqldb:mem:a'), 'values 3'],
    [jdbc('jdbc:other:a'), 'select 4'],
  ])('gives %j its variant, or the plain text', async (connection, sql) => {
    const variants =
      '-- engine: PostgreSQL, informix\nselect 2\n-- engine: jdbc\nselect 4\n-- engine: jdbc:hsqldb\nvalues 3';
    const elsewhere = declare('elsewhere', 'read', '-- engine: informix\nselect 5');
    const statements = await load(
      folderWith({ 'a.sql': declare('a', 'read', `select 1\n${variants}`) + elsewhere }),
      connection,
    );
    expect(Object.values(statements).map((statement) => statement.sql)).toEqual([sql]);
  });

  it('sees no directive in a comment or a string', async () => {
    const hidden = declare('hidden', 'write', 'delete from t');
    const text = `/*\n${hidden}*/\n${declare('a', 'read', `select '\n${hidden}'`)}${declare('b', 'read', `select $x$\n${hidden}$x$`)}`;
    expect(Object.keys(await load(folderWith({ 'a.sql': text })))).toEqual(['a', 'b']);
  });

  it.each([
    ['\nselect 1', 2, 'must come after'],
    ['-- engine: mysql\nselect 1', 1, 'must come after'],
    ['-- name: a\nselect 1', 1, 'needs "-- access'],
    [declare('a b', 'read', 'select 1'), 1, 'A name is'],
    [declare('a', 'maybe', 'select 1'), 2, 'read or write'],
    [declare('a', 'read', '-- access: write\nselect 1'), 3, 'second'],
    [declare('a', 'read', '-- timeout: soon\nselect 1'), 3, 'such as 5000 or 5s'],
    [declare('a', 'read', '-- timeoutMs: 5\nselect 1'), 3, 'Did you mean "-- timeout:"'],
    [declare('a', 'read', 'select 1\n-- timeout: 1s'), 4, 'belongs right after'],
    [declare('a', 'read', '-- nothing'), 1, 'has no SQL'],
    [declare('a', 'read', 'select 1\n-- engine: postgers\nselect 2'), 4, 'An engine is'],
    [declare('a', 'read', '-- engine: mysql\nselect 1\n-- engine: mariadb\nselect 2'), 5, 'second variant'],
    [declare('a', 'read', 'select :a\n-- engine: postgres\nselect ?'), 5, 'must too'],
    [declare('a', 'read', 'select\n1;\nselect 2'), 4, 'several statements'],
    [declare('a', 'read', '\ndelete from t'), 4, 'declared read, but it writes'],
    [declare('a', 'write', 'commit'), 3, 'transaction'],
    [declare('a', 'read', "select 'open") + declare('b', 'read', 'select 1'), 1, 'never closed'],
  ])('refuses %j at line %i', async (text, line, words) => {
    const folder = folderWith({ 'bad.sql': text });
    const { message } = await load(folder).catch((error) => error);
    expect(message.split('\n').find((fault) => fault.includes(words))).toContain(
      `${join(folder, 'bad.sql')}:${line}: `,
    );
  });

  it('is never more than complained of, at a line that it has', () => {
    const line = fc.constantFrom(
      '-- name: a',
      '-- access: read',
      '-- engine: mysql',
      '-- timeout:',
      'select 1;',
      "'",
      '/*',
      '*/',
      '$$',
      '',
    );
    fc.assert(
      fc.property(fc.array(fc.oneof(line, fc.string())), (lines) => {
        const places = [];
        const found = parseProfile('f', lines.join('\n'), (at) => places.push(at));
        places.push(...found.flatMap(({ variants }) => variants.map((variant) => variant.line)));
        return places.every((at) => at >= 1 && at <= lines.length);
      }),
      { seed: 8, numRuns: 500 },
    );
  });
});

describe('a folder of profiles', () => {
  const statement = (name) => declare(name, 'read', 'select 1');

  it('is read with its subfolders, once, without hidden and other files', async () => {
    const folder = folderWith({
      'sub/a.sql': statement('a'),
      '.a.sql': statement('a'),
      'a.sql~': statement('a'),
      'empty.sql': '',
    });
    symlinkSync(folder, join(folder, 'sub/loop'));
    expect(Object.keys(await load(folder))).toEqual(['a']);
  });

  it('names both places of a duplicate', async () => {
    const folder = folderWith({ 'a.sql': statement('twice'), 'b.sql': `\n${statement('twice')}` });
    await expect(load(folder)).rejects.toThrow(
      `${folder}/b.sql:2: The name twice is a duplicate of ${folder}/a.sql:1.`,
    );
  });

  it('must exist', async () => {
    await expect(load(join(folderWith(), 'missing'))).rejects.toThrow(/cannot be read.*missing/);
  });
});
