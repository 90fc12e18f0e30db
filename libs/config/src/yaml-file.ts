// The YAML file, as entries that know their line.
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import type * as Yaml from 'yaml';
import { ANY_NAME, KEYS, keysAt } from './catalog.js';
import { Rank, type Entry, type Names } from './entries.js';
import { SettingsError } from './errors.js';
import { nearest } from './nearest.js';

const NAME = /^[A-Za-z0-9][\w-]{0,62}$/;
/** Aliases can refer to themselves, or multiply a small file into a vast one. */
const MAX_ALIASES = 1000;

// The parser's own messages can quote the file, which holds secrets.
const SYNTAX_FAULTS: Partial<Record<Yaml.ErrorCode, string>> = {
  DUPLICATE_KEY: 'this key appears twice. Keep one',
  MULTIPLE_DOCS: 'a second YAML document starts here. Keep one',
  BAD_INDENT: 'the indentation does not match the lines around it, or a bracket is not closed',
  MISSING_CHAR: 'a quote, a bracket, or the ": " after a key is missing',
  BAD_DQ_ESCAPE: 'a backslash in double quotes starts an escape. Use single quotes',
};
const OTHER_FAULT =
  'this is not valid YAML. Check the indentation, and quote a value that holds ": " or starts with a symbol';

/** The widths that editors give a tab. */
const TAB_WIDTHS = [4, 8, 2];

/**
 * YAML forbids tabs as indentation; editors insert them anyway. Where they are mixed with blanks,
 * the width that gives valid settings is the one that the author saw.
 */
export function readYaml(written: string, file: string): { entries: Entry[]; names: Names } {
  // Text copied from a web page has no-break spaces where YAML needs blanks.
  const text = written.replace(/^[ \t\xa0]*(?:(?:[\w-]+:|-)[ \xa0]+)?/gm, (start) =>
    start.replaceAll('\xa0', ' '),
  );
  const tabLine = text.split('\n').findIndex((line) => /^ *-?\t\s*[^\s#]/.test(line)) + 1;
  const mixed = tabLine > 0 && /^\t* \s*[^\s#]/m.test(text);
  const readings: YamlReader[] = [];
  const faults: SettingsError[] = [];
  for (const width of TAB_WIDTHS.slice(0, mixed ? undefined : 1)) {
    try {
      readings.push(new YamlReader(expandTabs(text, width), file));
    } catch (error) {
      if (!mixed || !(error instanceof SettingsError)) throw error;
      faults.push(error);
    }
  }
  const meanings = new Set(
    readings.map(({ entries }) => JSON.stringify(entries.map(({ path, value }) => [path, value]))),
  );
  if (meanings.size === 1) return readings[0]!;
  const advice = `${file}, line ${tabLine}: tabs are mixed with blanks, so the nesting is unclear. Indent with blanks.`;
  throw new SettingsError(meanings.size === 0 ? `${faults[0]!.message}\n${advice}` : advice);
}

function expandTabs(text: string, width: number): string {
  return text.replace(/^[ \t]*(?:-\t[ \t]*)?/gm, (indent) =>
    [...indent].reduce(
      (done, char) => done + (char === '\t' ? ' '.repeat(width - (done.length % width)) : char),
      '',
    ),
  );
}

interface Member {
  name: string;
  at: Yaml.Scalar;
  node: unknown;
}

class YamlReader {
  readonly entries: Entry[] = [];
  readonly names: Names = [];
  // Loaded here, so that a sidecar with no file never pays for the parser.
  private readonly yaml = createRequire(import.meta.url)('yaml') as typeof Yaml;
  private readonly lines = new this.yaml.LineCounter();
  private readonly document: Yaml.Document;
  private aliases = 0;

  constructor(
    private readonly text: string,
    private readonly file: string,
  ) {
    // The failsafe schema leaves every scalar as text, so that a password such as 0123 keeps its zero.
    const options = { schema: 'failsafe', lineCounter: this.lines, prettyErrors: false };
    this.document = this.yaml.parseDocument(text, options);
    const [error] = this.document.errors;
    if (error) this.fail(error.pos[0], SYNTAX_FAULTS[error.code] ?? OTHER_FAULT);
    const tag = this.document.warnings.find(
      ({ code, message }) =>
        code === 'TAG_RESOLVE_FAILED' && !/yaml\.org,2002:(int|bool|float)$/.test(message),
    );
    if (tag) this.fail(tag.pos[0], 'a value that starts with "!" needs quotes');
    this.visitGroup(this.document.contents, []);
  }

  private place(at: unknown): string {
    const offset = this.yaml.isNode(at) ? at.range![0] : Number(at);
    return `${this.file}, line ${this.lines.linePos(offset).line}`;
  }

  private fail(at: unknown, fault: string): never {
    throw new SettingsError(`${this.place(at)}: ${fault}.`);
  }

  /** Follows an alias, and gives undefined for a key with nothing after it. */
  private content(node: unknown): unknown {
    if (this.yaml.isAlias(node)) {
      if (++this.aliases > MAX_ALIASES) this.fail(node, 'aliases nest too deeply, or refer to themselves');
      return this.content(
        node.resolve(this.document) ?? this.fail(node, 'a value that starts with "*" needs quotes'),
      );
    }
    if (!this.yaml.isScalar(node)) return node ?? undefined;
    if (node.type !== 'PLAIN' || !/^(~|null|)$/.test(node.source ?? '')) return node;
    return node.anchor ? this.fail(node, 'a value that starts with "&" needs quotes') : undefined;
  }

  /** The pairs of a mapping, with `<<` merged in. */
  private members(mapping: unknown, fault: string): Member[] {
    if (!this.yaml.isMap(mapping)) return this.fail(mapping, fault);
    const own: Member[] = [];
    const merged: Member[] = [];
    for (const pair of mapping.items) {
      const key = this.content(pair.key);
      if (!this.yaml.isScalar(key)) return this.fail(mapping, 'a key must be plain text');
      const name = String(key.value);
      const node = this.content(pair.value);
      if (name !== '<<') own.push({ name, at: key, node });
      else {
        const sources = this.yaml.isSeq(node) ? node.items.map((item) => this.content(item)) : [node ?? key];
        merged.push(...sources.flatMap((source) => this.members(source, '"<<" must merge a mapping')));
      }
    }
    const all = [...own, ...merged];
    return all.filter(({ name }, index) => all.findIndex((other) => other.name === name) === index);
  }

  private plain(node: unknown): unknown {
    if (this.yaml.isScalar(node)) return String(node.value);
    if (this.yaml.isSeq(node)) return node.items.map((item) => this.plain(this.content(item)));
    if (node === undefined) return '';
    return Object.fromEntries(this.members(node, OTHER_FAULT).map((one) => [one.name, this.plain(one.node)]));
  }

  private visitGroup(group: unknown, parent: string[]): void {
    if (this.content(group) === undefined) return;
    const known = [...new Set(keysAt(parent).map((key) => key.path[parent.length]!))];
    const expected = known[0] === ANY_NAME ? 'names of your choice' : `keys such as "${known[0]}"`;
    const fault = `${parent.join('.') || 'the file'} must be a mapping of ${expected}, each followed by ": "`;
    for (const { name, at, node } of this.members(group, fault)) {
      // As in Compose files, such keys are a place for anchors.
      if (parent.length === 0 && name.startsWith('x-')) continue;
      const path = [...parent, name];
      const origin = `${path.join('.')} (${this.place(at)})`;
      if (known[0] === ANY_NAME) {
        if (!NAME.test(name))
          this.fail(at, `a name under ${parent.join('.')} takes letters, digits, "_" and "-"`);
        this.names.push({ path, origin });
      } else if (!known.includes(name)) this.fail(at, unknownKey(name, parent, known));
      const key = keysAt(path)[0]!;
      // Read as a comment, such a token would leave SQL unguarded.
      if (
        key.about.secret &&
        key.path.length === path.length &&
        node === undefined &&
        /^: +#\S/.test(this.text.slice(at.range![1]))
      ) {
        this.fail(at, 'a value that starts with "#" needs quotes');
      }
      if (key.path.length > path.length) this.visitGroup(node, path);
      else if (node !== undefined && this.plain(node) !== '') {
        this.entries.push({
          key,
          path,
          value: this.plain(node),
          rank: Rank.yaml,
          origin,
          folder: dirname(this.file),
        });
      }
    }
  }
}

function unknownKey(name: string, parent: string[], known: string[]): string {
  // With no blank after its colon, a whole line is one key, secret and all.
  const [word] = /^[\w.-]*/.exec(name)!;
  if (word !== name) return `a key must be a plain word followed by ": "`;
  const fault = `unknown key "${[...parent, name].join('.')}"`;
  const near = nearest(name, known);
  const home = KEYS.find((key) => key.path.includes(name))?.path;
  if (near.distance <= 2 || !home) return `${fault}. The nearest known key is "${near.name}"`;
  const place = home.slice(0, home.indexOf(name)).join('.').replace(ANY_NAME, 'NAME');
  return `${fault}. It belongs ${place ? `under ${place}` : 'at the top level'}; the nearest known key here is "${near.name}"`;
}
