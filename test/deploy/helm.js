// Renders a chart with Helm when it is on PATH, and otherwise with render.go.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Ajv } from 'ajv';
import { parse, parseAllDocuments } from 'yaml';
import { findCommand } from '../support/conditions.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const read = (...path) => readFileSync(join(ROOT, ...path), 'utf8');

const DEBIAN_GOPATH = '/usr/share/gocode';
const RELEASE = { Name: 'orders', Namespace: 'shop', Service: 'Helm' };
const helm = findCommand('helm');
const go = existsSync(`${DEBIAN_GOPATH}/src/github.com/Masterminds/sprig`) && findCommand('go');
export const canRender = Boolean(helm || go);

export function parseManifests(text) {
  return parseAllDocuments(text, { version: '1.1' }).flatMap((document) => {
    if (document.errors.length > 0) throw document.errors[0];
    return document.toJS() ?? [];
  });
}

/** Gives `{render(chart, values), stop()}`. */
export function createRenderer() {
  const folder = mkdtempSync(join(tmpdir(), 'outrigger-render-'));
  const program = join(folder, 'render');
  if (!helm) {
    const env = { GOCACHE: join(tmpdir(), 'outrigger-go-cache'), ...process.env };
    Object.assign(env, { GO111MODULE: 'off', GOPATH: DEBIAN_GOPATH });
    execFileSync(go, ['build', '-o', program, join(ROOT, 'test/deploy/render.go')], { env });
  }
  const run = (command, args, input) =>
    execFileSync(command, args, { input: JSON.stringify(input), encoding: 'utf8', stdio: 'pipe' });
  return {
    render(name, values = {}) {
      const args = ['template', RELEASE.Name, join(ROOT, 'charts', name), '-n', RELEASE.Namespace, '-f', '-'];
      const text = helm ? run(helm, args, values) : run(program, [], requestFor(`charts/${name}`, values));
      if (text.includes('<no value>')) throw new Error(`A template printed a missing value:\n${text}`);
      return parseManifests(text);
    },
    stop: () => rmSync(folder, { recursive: true }),
  };
}

function requestFor(chart, overrides) {
  const { name, appVersion, dependencies } = parse(read(chart, 'Chart.yaml'));
  const values = coalesce(parse(read(chart, 'values.yaml')), overrides);
  for (const dependency of dependencies) values[dependency.name] = { global: {} };
  if (existsSync(join(ROOT, chart, 'values.schema.json'))) {
    const ajv = new Ajv();
    if (!ajv.validate(JSON.parse(read(chart, 'values.schema.json')), values)) {
      throw new Error(`The values do not meet the schema: ${JSON.stringify(ajv.errors)}`);
    }
  }
  const folders = ['templates', ...dependencies.map((each) => `charts/${each.name}/templates`)];
  return {
    Templates: filesIn(chart, folders),
    Files: filesIn(chart, ['files']),
    Values: values,
    Chart: { Name: name, AppVersion: appVersion },
    Release: RELEASE,
  };
}

function filesIn(chart, folders) {
  const paths = folders
    .filter((folder) => existsSync(join(ROOT, chart, folder)))
    .flatMap((folder) => readdirSync(join(ROOT, chart, folder)).map((file) => `${folder}/${file}`));
  return Object.fromEntries(paths.map((path) => [path, read(chart, path)]));
}

/** As in Helm: maps merge, null removes, and anything else replaces. */
function coalesce(defaults, overrides) {
  const isMap = (value) => value?.constructor === Object;
  const merged = { ...defaults };
  for (const [key, value] of Object.entries(overrides)) {
    if (value === null) delete merged[key];
    else merged[key] = isMap(value) && isMap(merged[key]) ? coalesce(merged[key], value) : value;
  }
  return merged;
}
