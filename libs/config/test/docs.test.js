import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { format } from 'prettier';
import { expect, test } from 'vitest';
import { KEYS } from '#config/catalog.js';

const page = fileURLToPath(new URL('../../../docs/settings.md', import.meta.url));
const TABLE = /<!-- keys: (\S+) -->\n\n(?:\|.*\n)*/g;

function row({ path, about, variable }, base) {
  const name = path.slice(base).join('.').replace('*', 'NAME');
  const marks = (about.secret ? ' †' : '') + (about.own ? ' ‡' : '');
  const byDefault = about.default ? `\`${about.default}\`` : (about.derived ?? '');
  return `| \`${name}\`${marks} | ${variable ? `\`${variable}\`` : ''} | ${byDefault} | ${about.doc} |\n`;
}

// After changing the schema, rewrite the tables: npx vitest run libs/config/test/docs.test.js --update
test('the tables of docs/settings.md list every setting as the schema has it', async () => {
  const left = new Set(KEYS.filter((key) => !key.fromFile));
  const text = readFileSync(page, 'utf8').replace(TABLE, (_, pattern) => {
    const keys = [...left].filter(({ path }) => new RegExp(`^(${pattern})`).test(path.join('.')));
    for (const key of keys) left.delete(key);
    const rows = keys.map((key) => row(key, key.path[0] === 'datasources' ? 2 : 0));
    return `<!-- keys: ${pattern} -->\n\n| Key | Variable | Default | Meaning |\n|-|-|-|-|\n${rows.join('')}`;
  });
  expect([...left].map(({ path }) => path.join('.'))).toEqual([]);
  await expect(
    await format(text, { parser: 'markdown', embeddedLanguageFormatting: 'off' }),
  ).toMatchFileSnapshot(page);
});
