import { parseArgs, type ParseArgsConfig } from 'node:util';
import { FLAG_OPTIONS, flagHelp } from '#config/flags.js';
import { messageOf } from '#errors/errors.js';
import { version } from '../version.js';
import type { Run } from './run.js';

interface Command {
  usage: string;
  summary: string;
  help?: string;
  options?: ParseArgsConfig['options'];
  /** Takes the flags of the settings. A list names the only ones that its help shows. */
  takesSettings?: true | string[];
  maxWords?: number;
  /** Loaded on demand, so that each command pays only for itself. */
  load(): Promise<{ run: Run }>;
}

const COMMANDS: Record<string, Command> = {
  serve: {
    usage: '[--config FILE] [settings]',
    summary: 'Run the sidecar',
    help: 'One variable is enough: OUTRIGGER_URL=postgres://user:password@a:5432,b:5432/db',
    takesSettings: true,
    load: () => import('./serve.js'),
  },
  demo: {
    usage: '[stop-primary | promote | rejoin | quit]',
    summary: 'Run an embedded PostgreSQL primary and standby with sample data, and the sidecar',
    help: 'With an action, tells the demo that is running in another terminal to perform it.',
    maxWords: 1,
    load: () => import('./demo.js'),
  },
  check: {
    usage: '[--offline | --deep [--yes] [--datasource NAME]] [--json] [--config FILE] [settings]',
    summary: "Validate the settings and profiles, and report each server's role",
    help: [
      '  --offline          Open no connection',
      '  --deep             Try each capability on the primary, with tables of its own that it then drops',
      '  --yes              Do not ask before creating them',
      '  --datasource NAME  Try only this one',
      '  --json             Print JSON',
      '\nExits 1 if the settings are bad, a server cannot be used, it refuses a profile statement, or a trial fails.',
    ].join('\n'),
    options: {
      offline: { type: 'boolean' },
      deep: { type: 'boolean' },
      yes: { type: 'boolean' },
      datasource: { type: 'string' },
      json: { type: 'boolean' },
    },
    takesSettings: true,
    load: () => import('./check.js'),
  },
  types: {
    usage: '[--out FILE] [--datasource NAME] [--config FILE] [settings]',
    summary: 'Write TypeScript types for the parameters and rows of the profile statements',
    help: '  --out FILE         Write there, and not to standard output\n  --datasource NAME  Needed when several have profiles and none is named default',
    options: { out: { type: 'string' }, datasource: { type: 'string' } },
    takesSettings: true,
    load: () => import('./types.js'),
  },
  wait: {
    usage: '[--timeout-ms N] [--started] [--config FILE] [settings]',
    summary: 'Exit 0 once the sidecar serves every datasource',
    help: '  --timeout-ms N  Exit 1 after this long (60000)\n  --started       Do not wait for the databases',
    options: { 'timeout-ms': { type: 'string' }, started: { type: 'boolean' } },
    takesSettings: ['config', 'ops-listen'],
    load: () => import('./wait.js'),
  },
};

const USAGE_ERROR = 2;

export async function runCommand([name = '', ...args]: string[]): Promise<number> {
  if (name === '--version' || name === '-v') return print(version());
  if (name === '--help' || name === '-h' || name === 'help') return print(overview());
  if (!Object.hasOwn(COMMANDS, name)) {
    return complain(
      `${/^[\w-]+$/.test(name) ? `There is no command "${name}".` : 'Name a command.'}\n\n${overview()}`,
      USAGE_ERROR,
    );
  }
  const command = COMMANDS[name]!;
  const options = { ...(command.takesSettings && FLAG_OPTIONS), ...command.options };
  let parsed;
  try {
    parsed = parseArgs({
      args,
      allowPositionals: true,
      options: { ...options, help: { type: 'boolean', short: 'h' } },
    });
    // Not quoted: a stray word is often a URL with its password.
    if (parsed.positionals.length > (command.maxWords ?? 0)) throw new Error('There is an argument too many');
  } catch (error) {
    return complain(`${messageOf(error).split(/\.\s/)[0]}. See: outrigger ${name} --help`, USAGE_ERROR);
  }
  if (parsed.values.help) return print(helpFor(name, command));
  try {
    return await (await command.load()).run(parsed.values, parsed.positionals);
  } catch (error) {
    return complain(messageOf(error), 1);
  }
}

function overview(): string {
  const lines = Object.entries(COMMANDS).map(([name, { summary }]) => `  ${name.padEnd(7)}${summary}`);
  return `Usage: outrigger <command>\n\n${lines.join('\n')}\n\nEach command takes --help.`;
}

function helpFor(name: string, { usage, summary, help, takesSettings }: Command): string {
  return [
    `Usage: outrigger ${name} ${usage}`,
    `${summary}.`,
    help,
    takesSettings && flagHelp(takesSettings === true ? undefined : takesSettings),
  ]
    .filter(Boolean)
    .join('\n\n');
}

function print(text: string): number {
  console.log(text);
  return 0;
}

function complain(text: string, exitCode: number): number {
  console.error(`outrigger: ${text}`);
  return exitCode;
}
