// Joins the command and the frameworks that it starts with into a few files in dist/bin. Loaded one by one,
// their modules nearly triple the start-up time and add 30 MB to the idle memory.
import { chmodSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, relative, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'rolldown';

const root = fileURLToPath(new URL('..', import.meta.url));
const folder = join(root, 'dist/bin');

// Database drivers, gRPC, Redis and the tracing SDK stay as they are installed.
const FRAMEWORKS = /^(@nestjs\/|fastify|rxjs|reflect-metadata|zod|pino|prom-client)/;
// The frameworks name these, and load them only for features that are not used here.
const OPTIONAL_TO_FRAMEWORKS =
  /^(@grpc\/|ioredis|protobufjs|light-my-request|@fastify\/(ajv|fast-json-stringify)-compiler)/;
const PACKAGE_FOLDER = /^.*[\\/]node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/;

const isOurs = (path) => path.startsWith(join(root, 'dist'));

function isExternal(specifier, importer) {
  if (!importer || !/^(@|\w[^:])/.test(specifier)) return false;
  return isOurs(importer) ? !FRAMEWORKS.test(specifier) : OPTIONAL_TO_FRAMEWORKS.test(specifier);
}

/** Our modules find files beside themselves, so each keeps the address that it has in dist. */
const keepAddresses = {
  name: 'keep-addresses',
  transform(code, id) {
    if (!isOurs(id) || !code.includes('import.meta.url')) return null;
    const path = JSON.stringify(relative(folder, id).replaceAll(sep, '/'));
    return code.replaceAll('import.meta.url', `new URL(${path}, import.meta.url).href`);
  },
};

/** Nest's own logger is off, yet would load the system's locale data to format its dates. */
const plainTimestamps = {
  name: 'plain-timestamps',
  load: (id) =>
    /@nestjs.common.*format-log-timestamp\.util\.js$/.test(id)
      ? 'export const formatLogTimestamp = () => new Date().toISOString();'
      : null,
};

function licenceOf(packageFolder) {
  const { name, version, license } = JSON.parse(readFileSync(join(packageFolder, 'package.json'), 'utf8'));
  const file = readdirSync(packageFolder).find((entry) => /^licen[cs]e/i.test(entry));
  return `${name} ${version} (${license})\n\n${file ? readFileSync(join(packageFolder, file), 'utf8') : ''}`;
}

rmSync(folder, { recursive: true, force: true });
const { output } = await build({
  cwd: root,
  input: { outrigger: './dist/apps/sidecar/src/main.js' },
  platform: 'node',
  external: isExternal,
  plugins: [keepAddresses, plainTimestamps],
  // These comments would hold the paths of the machine that builds.
  experimental: { attachDebugInfo: 'none' },
  // Nest names many optional packages, which it loads only for features that are not used here.
  onLog: (level, log, report) => log.code !== 'UNRESOLVED_IMPORT' && report(level, log),
  // Nest goes by the names of classes, and needs reflect-metadata to have run first.
  output: {
    dir: folder,
    keepNames: true,
    strictExecutionOrder: true,
    comments: false,
    minify: false,
    // V8 keeps the source in memory, at two bytes a character if any is not ASCII.
    charset: 'ascii',
  },
});
chmodSync(join(folder, 'outrigger.js'), 0o755);

const modules = output.flatMap((chunk) => chunk.moduleIds ?? []).filter((id) => !isOurs(id));
const packages = new Set(modules.map((id) => PACKAGE_FOLDER.exec(id)?.[0]).filter(Boolean));
writeFileSync(join(folder, 'THIRD-PARTY-LICENSES.txt'), [...packages].sort().map(licenceOf).join('\n\n'));
