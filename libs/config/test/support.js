import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { SettingsError } from '#config/errors.js';
import { loadSettings } from '#config/load.js';

/** No message may ever hold this. */
export const SECRET = 'hunter2';
export const URL = 'postgres://app@db/shop';

/** Writes `files` to a folder that lasts for this test, and gives a function from name to path. */
export function folderWith(files) {
  const folder = mkdtempSync(join(tmpdir(), 'outrigger-settings-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content);
  return (name) => join(folder, name);
}

/** Loads settings. `env` leaves out the OUTRIGGER_ prefix, and `files` lie beside the YAML file. */
export function load({ url, env = {}, flags = {}, yaml, files = {} }) {
  const variables = Object.entries({ URL: url, ...env }).map(([name, value]) => [`OUTRIGGER_${name}`, value]);
  const config =
    yaml === undefined ? undefined : folderWith({ ...files, 'outrigger.yaml': yaml })('outrigger.yaml');
  const loaded = loadSettings({ flags: { config, ...flags }, env: Object.fromEntries(variables) });
  expect(loaded.warnings.join()).not.toContain(SECRET);
  const datasource = loaded.settings.datasources.default;
  return { ...loaded, datasource, connection: datasource?.connection };
}

/** The message with which `load` refuses. */
export function refusal(input) {
  try {
    load(input);
  } catch (error) {
    if (!(error instanceof SettingsError)) throw error;
    expect(error.message).not.toContain(SECRET);
    return error.message;
  }
  throw new Error('The settings were accepted.');
}

const utf16 = (text) => Buffer.from(text, 'utf16le');

/** Ways in which editors save the same text. */
export const SAVED_AS = {
  'UTF-8 with a mark': (text) => `\uFEFF${text}`,
  'UTF-16LE with a mark': (text) => utf16(`\uFEFF${text}`),
  'UTF-16BE with a mark': (text) => utf16(`\uFEFF${text}`).swap16(),
  'UTF-16LE': utf16,
  'UTF-16BE': (text) => utf16(text).swap16(),
  'Windows-1252': (text) => Buffer.from(text, 'latin1'),
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  CR: (text) => text.replaceAll('\n', '\r'),
  tabs: (text) => text.replaceAll('  ', '\t'),
  'no-break spaces': (text) => text.replaceAll('  ', '\xa0 ').replaceAll(': ', ':\xa0'),
  'trailing blanks': (text) => text.replaceAll('\n', ' \t\n'),
};
