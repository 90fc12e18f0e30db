import { KEYS, type Key } from './catalog.js';

/** `values` from `parseArgs`. */
export type Flags = Record<string, string | boolean | (string | boolean)[] | undefined>;

interface Flag {
  name: string;
  type: 'string' | 'boolean';
  argument: string;
  help: string;
}

function flagsOf({ flag: name, about, fromFile }: Key): Flag[] {
  if (!name) return [];
  if (fromFile) return [{ name, type: 'string', argument: ' FILE', help: 'The same, read from a file.' }];
  const summary = about.doc.split(/(?<=\.) /)[0]!;
  const byDefault = about.default ?? about.derived;
  const help = (byDefault ? `${summary} Default: ${byDefault}.` : summary).replaceAll('`', '');
  if (!about.switch)
    return [{ name, type: 'string', argument: name.endsWith('-ms') ? ' TIME' : ' VALUE', help }];
  return [
    { name, type: 'boolean', argument: '', help },
    { name: `no-${name}`, type: 'boolean', argument: '', help: 'The opposite.' },
  ];
}

const FLAGS: Flag[] = [
  { name: 'config', type: 'string', argument: ' FILE', help: 'The YAML settings file.' },
  ...KEYS.filter((key) => key.path[0] === 'datasources').flatMap(flagsOf),
  ...KEYS.filter((key) => key.path[0] !== 'datasources').flatMap(flagsOf),
];

/** The `options` of `parseArgs`. */
export const FLAG_OPTIONS: Record<string, { type: 'string' | 'boolean' }> = Object.fromEntries(
  FLAGS.map(({ name, type }) => [name, { type }]),
);

/** A line for each flag, or for those in `only`. */
export function flagHelp(only?: string[]): string {
  const flags = FLAGS.filter(({ name }) => only?.includes(name) ?? true);
  const width = Math.max(...flags.map(({ name, argument }) => name.length + argument.length));
  return [
    ...flags.map(({ name, argument, help }) => `  --${(name + argument).padEnd(width)}  ${help}`),
    '',
    'Each flag is also a variable: --http-listen is OUTRIGGER_HTTP_LISTEN. Flags beat variables, which beat the file.',
  ].join('\n');
}
