import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeText } from '#config/text-file.js';
import { readYaml } from '#config/yaml-file.js';
import { load, refusal, SAVED_AS, SECRET, URL } from './support.js';

const sample = readFileSync(join(import.meta.dirname, '../../../config/outrigger.yaml'), 'utf8');

const CLEAN = `# Zürich
datasources:
  default:
    url:
      - postgres://app@a/shop
      - postgres://b/shop
    password: pässword
    pool:
      max: 4
log:
  level: warn
`;

test('the sample file shows the defaults', () => {
  const url = /^ +url: (.*)/m.exec(sample)[1];
  expect(load({ yaml: sample }).settings).toEqual(load({ url }).settings);
});

test('the examples in the sample file use known keys', () => {
  const uncommented = sample.replace(/^( *)# (?= *[a-z]\w*:( |$))/gm, '$1');
  const keys = readYaml(uncommented, 'sample').entries.map(({ path }) => path.join('.'));
  expect(keys).toEqual(
    expect.arrayContaining([
      'datasources.sales.jdbc.classpath',
      'auth.tokens.reports.scopes',
      'fleet.redisUrl',
    ]),
  );
});

test.each(Object.entries(SAVED_AS))('a file saved with %s reads like a clean one', (name, save) => {
  const { settings, connection, warnings } = load({ yaml: save(CLEAN) });
  expect(settings).toEqual(load({ yaml: CLEAN }).settings);
  expect(connection).toMatchObject({ password: 'pässword', servers: [{ host: 'a' }, { host: 'b' }] });
  expect(warnings).toEqual(
    name === 'Windows-1252' ? [expect.stringContaining('line 7, is not Unicode')] : [],
  );
});

test.each([2, 4, 8])('tabs %i wide can be mixed with blanks', (width) => {
  const mixed = CLEAN.replace(/^ +/gm, (indent) => indent.repeat(width === 8 ? 2 : 1)).replace(
    /^ +(?=password|max)/gm,
    (indent) => indent.replaceAll(' '.repeat(width), '\t'),
  );
  expect(mixed).toContain('\t');
  expect(load({ yaml: mixed }).settings).toEqual(load({ yaml: CLEAN }).settings);
});

test('a tab is refused where its width decides the meaning', () => {
  const yaml = 'datasources:\n  default:\n    startupSettings:\n\tuser: a';
  expect(refusal({ url: URL, yaml })).toContain('line 4: tabs are mixed with blanks');
});

test('any text survives each Unicode form', () => {
  const forms = Object.entries(SAVED_AS).filter(([name]) => name.startsWith('UTF'));
  const text = fc.string({ unit: 'grapheme', maxLength: 20 }).map((value) => `key: ${value}`);
  fc.assert(
    fc.property(text, fc.constantFrom(...forms), (value, [, save]) => {
      expect(decodeText(Buffer.from(save(value)))).toBe(value);
    }),
    { seed: 1 },
  );
});

test('Windows-1252 is not taken for Latin-1', () => {
  expect(decodeText(Buffer.from([0x35, 0x80]))).toBe('5€');
});

test.each(['0123', '1e3', 'no', '1.10', '0x1F', '12345678901234567890'])(
  'the password %s stays as written',
  (password) => {
    expect(
      load({ url: URL, yaml: `datasources: {default: {password: ${password}}}` }).connection.password,
    ).toBe(password);
  },
);

test('an empty file and empty keys set nothing', () => {
  const { settings } = load({ url: URL });
  for (const yaml of ['', '# nothing\n', '---\n', 'log:\nauth:\n  token:\ndatasources:\n  default: ~']) {
    expect(load({ url: URL, yaml }).settings).toEqual(settings);
  }
});

test('anchors and merges share settings between datasources', () => {
  const { datasources } = load({
    yaml: `
x-shared: &shared
  pool: {max: 3}
  timeoutMs: 1s
datasources:
  a: {<<: *shared, url: "${URL}"}
  b: {<<: *shared, url: "${URL}", timeoutMs: 2s}`,
  }).settings;
  expect(datasources).toMatchObject({
    a: { pool: { max: 3 }, timeoutMs: 1000 },
    b: { pool: { max: 3 }, timeoutMs: 2000 },
  });
});

test('paths start from the file, and an empty list differs from none', () => {
  const { connection, files } = load({
    yaml: 'datasources: {default: {urlFile: url, jdbc: {classpath: [lib], resetStatements: []}}}',
    files: { url: 'jdbc:db2://db/x' },
  });
  expect(connection.jdbc).toEqual({
    classpath: [join(dirname(files[0]), 'lib')],
    resetStatements: [],
    javaOptions: [],
    properties: {},
  });
});

const under = (line) => `datasources:\n  default:\n    url: ${URL}\n    ${line}\n`;

test.each([
  [under('pol: {max: 3}'), /line 4: unknown key "datasources.default.pol". The nearest known key is "pool"/],
  [under('pool: {min_idle: 3}'), /line 4: .* nearest known key is "minIdle"/],
  ['pool:\n  max: 3', /line 1: unknown key "pool". It belongs under datasources.NAME/],
  [
    under('pool: {max: many}'),
    /datasources.default.pool.max \(.*outrigger.yaml, line 4\) must be a whole number/,
  ],
  [under('pool: 5'), /line 4: datasources.default.pool must be a mapping/],
  [under(`password:${SECRET}`), /line 4: /],
  [under(`pool: {password:${SECRET}}`), /line 4: a key must be a plain word/],
  [under(`password: "${SECRET}`), /a quote/],
  [under(`password: @${SECRET}`), /line 4: .*quote/],
  [under(`password: *${SECRET}`), /line 4: .*needs quotes/],
  [under(`password: &${SECRET}`), /line 4: .*needs quotes/],
  [under(`password: !${SECRET}`), /line 4: .*needs quotes/],
  [under(`password: !!${SECRET}`), /line 4: .*needs quotes/],
  [under(`password: #${SECRET}`), /line 4: .*needs quotes/],
  [under(`password: [${SECRET}]`), /line 4\) must be text/],
  [under(`url: ${URL}`), /line 4: this key appears twice/],
  [under('startupSettings: &loop {a: *loop}'), /line 4: aliases nest/],
  [`${under('')}---\nlog: {}`, /a second YAML document/],
  [`datasources:\n  url: postgres://u:${SECRET}@db`, /line 2: datasources.url must be a mapping/],
  ['datasources:\n  orders:\n', /datasources.orders \(.*line 2\) has no URL/],
  [`datasources:\n  __proto__: {url: "${URL}"}`, /line 2: a name under datasources takes/],
  ['- a list', /line 1: the file must be a mapping/],
])('refuses %j', (yaml, message) => {
  expect(refusal({ yaml })).toMatch(message);
});

test('a missing file is named', () => {
  expect(refusal({ flags: { config: 'nowhere.yaml' } })).toMatch(
    /^--config: cannot read .*nowhere.yaml: there is no such file/,
  );
});
