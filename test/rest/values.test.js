import { createHash } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { startPostgres } from '../support/postgres.js';
import { startSidecar } from '../support/sidecar.js';

// A type, a literal, and the JSON text that it must be read as.
const VALUES = [
  ['bool', 't', 'true'],
  ['int2', '-32768', '-32768'],
  ['int4', '2147483647', '2147483647'],
  ['int8', '-9223372036854775808', '"-9223372036854775808"'],
  ['numeric', '1.10', '"1.10"'],
  ['numeric', '123456789012345678901234567890.123456789', '"123456789012345678901234567890.123456789"'],
  ['numeric', 'NaN', '"NaN"'],
  ['money', '-1234567.89', '"-1234567.89"'],
  ['float8', '0.1', '0.1'],
  ['float8', '1e300', '1e+300'],
  ['float8', '-0', '-0'],
  ['float8', '-Infinity', '"-Infinity"'],
  ['float4', 'NaN', '"NaN"'],
  ['text', 'é "q" \\ \n 😀', '"é \\"q\\" \\\\ \\n 😀"'],
  ['text', '', '""'],
  ['bytea', '', '""'],
  ['bytea', '\\x00ff10', '"AP8Q"'],
  ['date', '1975-05-11', '"1975-05-11"'],
  ['date', '0044-03-15 BC', '"-000043-03-15"'],
  ['date', 'infinity', '"infinity"'],
  ['time', '23:59:59.000001', '"23:59:59.000001"'],
  ['timetz', '10:00:00+05:30', '"10:00:00+05:30"'],
  ['timestamp', '2024-03-31 02:30:00.123456', '"2024-03-31T02:30:00.123456"'],
  ['timestamp', '-infinity', '"-infinity"'],
  ['timestamptz', '2024-01-01 00:30:00.5+02', '"2023-12-31T22:30:00.5Z"'],
  ['interval', '1 year -2 days 03:00:00', '"1 year -2 days +03:00:00"'],
  ['uuid', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"'],
  ['jsonb', '{"id":1533947986218845197,"n":1.10}', '{"n": 1.10, "id": 1533947986218845197}'],
  ['jsonb', '"text"', '"text"'],
  ['jsonb', '[1,[2]]', '[1, [2]]'],
  ['int4range', '[1,5)', '"[1,5)"'],
  ['mood', 'calm', '"calm"'],
  ['pair', '(1,"a b")', '"(1,\\"a b\\")"'],
  ['positive', '9007199254740993', '"9007199254740993"'],
  ['int4[]', '{{1,2},{3,NULL}}', '[[1,2],[3,null]]'],
  ['int4[]', '{}', '[]'],
  ['float8[]', '{NaN,NULL,1.5}', '["NaN",null,1.5]'],
  ['text[]', '{"NULL",NULL,"a,b","{","\\"",""}', '["NULL",null,"a,b","{","\\"",""]'],
  ['bytea[]', '{"\\\\x01",""}', '["AQ==",""]'],
  ['timestamptz[]', '{"2024-01-01 00:00:00+01"}', '["2023-12-31T23:00:00Z"]'],
  ['mood[]', '{calm,NULL}', '["calm",null]'],
  ['jsonb[]', '{"[1]","{\\"a\\": 2}"}', '[[1],{"a": 2}]'],
  ['box[]', '{(1,1),(0,0);(2,2),(1,1)}', '["(1,1),(0,0)","(2,2),(1,1)"]'],
];

let postgres;
beforeAll(async () => {
  const settings = {
    timezone: 'America/Sao_Paulo',
    datestyle: 'SQL, DMY',
    bytea_output: 'escape',
    extra_float_digits: 0,
  };
  postgres = await startPostgres({ settings });
  await postgres.primary.query(`create type mood as enum ('calm'); create type pair as (n int, t text);
    create domain positive as int8 check (value > 0)`);
});
afterAll(() => postgres?.stop());

const rowsText = ({ text }) => /"rows":(.*),"rowCount"/s.exec(text)?.[1] ?? text;

describe.each([
  ['postgres', 'UTC', 'UTC'],
  ['app', 'America/Los_Angeles', 'Asia/Kathmandu'],
  ['app', 'Pacific/Kiritimati', 'Europe/Amsterdam'],
])('values, as %s, with the process in %s and the session in %s', (user, TZ, sessionZone) => {
  let sidecar;
  beforeAll(async () => {
    const url = `${postgres.url({ user })}?options=${encodeURIComponent(`-c TimeZone=${sessionZone}`)}`;
    sidecar = await startSidecar({ url, env: { TZ } });
  });
  afterAll(() => sidecar?.stop());

  test.each(VALUES)('%s %j is read exactly, and is the same when sent back', async (type, literal, json) => {
    const constant = `$v$${literal}$v$::${type}`;
    expect(rowsText(await sidecar.query(`select ${constant}`))).toBe(`[[${json}]]`);
    const sql = JSON.stringify(`select (?::${type})::text = (${constant})::text`);
    expect(rowsText(await sidecar.post('/v1/query', `{"sql":${sql},"params":[${json}]}`))).toBe('[[true]]');
  });

  test('a JSON number keeps the digits that a double cannot hold', async () => {
    const params = '[18446744073709551615, 1.10, 9007199254740993]';
    const answer = await sidecar.post(
      '/v1/query',
      `{"sql":"select ?::numeric, ?::numeric, ?::int8","params":${params}}`,
    );
    expect(answer.body.rows).toEqual([['18446744073709551615', '1.10', '9007199254740993']]);
  });

  test('all byte values reach the server, and empty is not null', async () => {
    const bytes = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
    const base64 = bytes.toString('base64');
    const rows = await sidecar.rows('select md5($1::bytea), $1::bytea, $2::bytea is null, $3::bytea', [
      base64,
      '',
      null,
    ]);
    expect(rows).toEqual([[createHash('md5').update(bytes).digest('hex'), base64, false, null]]);
  });
});
