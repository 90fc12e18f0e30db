// Carries out the Dockerfile with a folder for each stage, where there is no container engine.
// The machine's own Node and Java stand in for the base image and for `apt-get`. `npm ci` is played by
// copying what the lock file selects from this checkout, unless REAL_NPM_CI is set.
import { execFile } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { dirname, join, posix } from 'node:path';
import { promisify } from 'node:util';
import { read, ROOT } from './helm.js';

const run = promisify(execFile);

/** Hard links where the file system allows: nothing here changes a file in place. */
async function copy(sources, target) {
  await run('cp', ['-RPl', ...sources, target]).catch(() => run('cp', ['-RPf', ...sources, target]));
}

function parseStages() {
  const stages = new Map();
  const args = {};
  let steps;
  for (const line of read('Dockerfile').replaceAll('\\\n', '').split('\n')) {
    const [, instruction, rest] = /^([A-Z]+) (.*)/.exec(line) ?? [];
    if (instruction === 'ARG') args[rest.split('=')[0]] = rest.split('=')[1];
    else if (instruction === 'FROM') {
      const [from, name] = rest.replace(/\${(\w+)}/, (_, arg) => args[arg]).split(' AS ');
      stages.set(name, { from, steps: (steps = []) });
    } else if (instruction) steps.push([instruction, rest]);
  }
  return stages;
}

async function install(folder, command) {
  const omitted = [...command.matchAll(/--omit=(\w+)/g)].map(([, kind]) => kind);
  if (omitted.includes('dev') && omitted.includes('optional')) omitted.push('devOptional');
  const { packages } = JSON.parse(readFileSync(join(folder, 'package-lock.json'), 'utf8'));
  // Those for other platforms are in the lock file too.
  const installed = Object.keys(packages).filter((path) => existsSync(join(ROOT, path)));
  const wanted = installed.filter(
    (path) => /^node_modules\/(@[^/]+\/)?[^/]+$/.test(path) && !omitted.some((kind) => packages[path][kind]),
  );
  for (const parent of new Set(wanted.map(dirname))) {
    mkdirSync(join(folder, parent), { recursive: true });
    const sources = wanted.filter((path) => dirname(path) === parent).map((path) => join(ROOT, path));
    await copy(sources, join(folder, parent));
  }
}

export class ImageBuilder {
  stages = parseStages();
  #built = new Map();

  constructor(folder) {
    this.folder = folder;
  }

  /** Gives `{root, base, workdir, env, user, entrypoint, cmd}`. The default target is the last. */
  build(target = [...this.stages.keys()].at(-1)) {
    if (!this.#built.has(target)) this.#built.set(target, this.#buildStage(target));
    return this.#built.get(target);
  }

  /** What .dockerignore, a list of exceptions to `*`, lets through. */
  async #context() {
    const context = join(this.folder, 'context');
    if (existsSync(context)) return context;
    mkdirSync(context);
    const names = [...read('.dockerignore').matchAll(/^!(.*)/gm)].map(([, name]) => join(ROOT, name));
    await run('cp', ['-R', ...names, context]);
    return context;
  }

  async #buildStage(name) {
    const { from, steps } = this.stages.get(name);
    const parent = this.stages.has(from) ? await this.build(from) : undefined;
    const root = join(this.folder, name);
    const image = {
      base: from,
      workdir: '/',
      ...parent,
      root,
      env: { PATH: process.env.PATH, ...parent?.env },
    };
    if (parent) await copy([parent.root], root);
    for (const [instruction, rest] of steps) await this.#step(image, instruction, rest);
    return image;
  }

  async #step(image, instruction, rest) {
    if (instruction === 'WORKDIR') image.workdir = rest;
    const cwd = join(image.root, image.workdir);
    mkdirSync(cwd, { recursive: true });
    if (instruction === 'COPY') await this.#copy(image, rest.split(' '));
    else if (instruction === 'RUN') await this.#run(cwd, rest);
    else if (instruction === 'USER') image.user = rest.split(':').map(Number);
    else if (['ENTRYPOINT', 'CMD'].includes(instruction)) image[instruction.toLowerCase()] = JSON.parse(rest);
    else if (instruction === 'ENV') {
      for (const [, name, value] of rest.matchAll(/(\w+)=(\S+)/g)) {
        image.env[name] = value.replace(/\${(\w+)}/g, (_, other) => image.env[other]);
      }
    } else if (!['WORKDIR', 'EXPOSE'].includes(instruction))
      throw new Error(`${instruction} is not supported.`);
  }

  async #run(cwd, command) {
    if (command.startsWith('apt-get ')) return;
    if (command.startsWith('npm ci ') && !process.env.REAL_NPM_CI) return install(cwd, command);
    if (/(^|\s)\//.test(command)) throw new Error(`This would touch the machine itself: ${command}`);
    // Those of `npm test` would point a nested npm back at the checkout.
    const env = Object.entries(process.env).filter(
      ([name]) => !/^(npm_(?!config_registry)|NODE_ENV)/.test(name),
    );
    await run('sh', ['-c', command], { cwd, env: Object.fromEntries(env) });
  }

  async #copy(image, words) {
    const from = words[0].startsWith('--from=') && (await this.build(words.shift().slice('--from='.length)));
    const origin = from ? from.root : await this.#context();
    const target = join(image.root, posix.resolve(image.workdir, words.pop()));
    mkdirSync(target, { recursive: true });
    // Of a folder, COPY takes the contents.
    const sources = words
      .map((word) => join(origin, word))
      .map((path) => (existsSync(`${path}/.`) ? `${path}/.` : path));
    await copy(sources, target);
  }
}
