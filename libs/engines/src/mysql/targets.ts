// The server does not say what type a parameter has. This finds the column that each one is stored in or
// compared with, so that the server can be asked about that column.
import { splitArguments } from '../sql/escapes.js';
import { isSymbol, keywordOf, tokenize, type Token } from '../sql/tokens.js';
import { dialect } from './dialect.js';

/** The statement's WITH clause, if any, and the tables in reach: `${prefix} select … from ${source}`. */
interface Scope {
  prefix: string;
  source: string;
}

export interface Target {
  scope: Scope;
  /** As written, or the place among all columns of an INSERT that lists none. */
  column: string | number;
}

const words = (text: string): Set<string | undefined> => new Set(text.split(' '));
const INSERTS = words('INSERT REPLACE');
const HEADS = words('SELECT UPDATE DELETE INSERT REPLACE');
const MODIFIERS = words('LOW_PRIORITY HIGH_PRIORITY DELAYED IGNORE INTO');
const AFTER_SOURCE = words(
  'WHERE GROUP HAVING WINDOW ORDER LIMIT UNION EXCEPT INTERSECT INTO LOCK FOR RETURNING SET FROM UPDATE',
);
const TRANSPARENT = words('COALESCE IFNULL');
const OPERATORS = words('COLLATE DIV MOD BINARY INTERVAL END');
const MAX_DEPTH = 64;

/** A token, or a pair of parentheses with what they hold. */
interface Node extends Token {
  children?: Node[];
}

/** One entry for each `?`. */
export function findTargets(sql: string): (Target | undefined)[] {
  const tokens = tokenize(sql, dialect.syntax);
  const finder = new Finder(sql);
  finder.walk(nest(tokens), undefined, '');
  return tokens.filter((token) => isSymbol(token, '?')).map((token) => finder.found.get(token));
}

function nest(tokens: readonly Token[]): Node[] {
  const open: Node[] = [{ type: 'symbol', text: '', start: 0, end: 0, children: [] }];
  for (const token of tokens) {
    if (isSymbol(token, ')') && open.length > 1) open.pop()!.end = token.end;
    else {
      const node: Node = isSymbol(token, '(') ? { ...token, children: [] } : token;
      open.at(-1)!.children!.push(node);
      if (node.children && open.push(node) > MAX_DEPTH) return [];
    }
  }
  return open[0]!.children!;
}

const isName = (node: Node | undefined): boolean => node?.type === 'word' || node?.type === 'name';
const isComparison = (node: Node | undefined): boolean =>
  node?.type === 'symbol' && '<>=!'.includes(node.text);

/** Whether an operand ends before, or starts after, this neighbour. */
function isBoundary(node: Node | undefined): boolean {
  return (
    node === undefined || isSymbol(node, ',') || (node.type === 'word' && !OPERATORS.has(keywordOf(node)))
  );
}

/** The placeholders that an expression passes on unchanged: `?`, or those of `coalesce(?, …)`. */
function placeholdersIn(nodes: readonly Node[]): Node[] {
  const [first, second] = nodes;
  if (nodes.length === 1 && isSymbol(first, '?')) return [first!];
  if (nodes.length !== 2 || !TRANSPARENT.has(keywordOf(first)) || !second!.children) return [];
  return splitArguments(second!.children).flatMap(placeholdersIn);
}

class Finder {
  readonly found = new Map<Token, Target>();

  constructor(private readonly sql: string) {}

  walk(nodes: readonly Node[], outer: Scope | undefined, outerPrefix: string): void {
    // Where there is none, FROM belongs to a function such as EXTRACT.
    const head = nodes.findIndex((node) => HEADS.has(keywordOf(node)));
    const prefix = head > 0 && keywordOf(nodes[0]) === 'WITH' ? this.text(nodes, 0, head) : outerPrefix;
    let scope = outer;
    let inserted: Scope | undefined;
    for (const [index, node] of nodes.entries()) {
      const word = keywordOf(node);
      // INSERT and REPLACE are also functions.
      if (INSERTS.has(word) && !inserted && !nodes[index + 1]?.children)
        scope = inserted = this.insert(nodes, index + 1, prefix);
      else if (word === 'UPDATE' && inserted) scope = inserted;
      else if (word === 'UPDATE') scope = this.scopeAt(nodes, index + 1, prefix);
      else if (word === 'FROM' && head >= 0) scope = this.scopeAt(nodes, index + 1, prefix);
      else if (word === 'SELECT') scope = undefined;
      else if (scope) this.compare(nodes, index, scope);
      if (node.children) this.walk(node.children, scope, prefix);
    }
  }

  private scopeAt(nodes: readonly Node[], from: number, prefix: string): Scope | undefined {
    let start = from;
    while (MODIFIERS.has(keywordOf(nodes[start]))) start++;
    let end = start;
    while (
      end < nodes.length &&
      !AFTER_SOURCE.has(keywordOf(nodes[end])) &&
      keywordOf(nodes[end + 1]) !== 'DUPLICATE'
    )
      end++;
    return end > start ? { prefix, source: this.text(nodes, start, end) } : undefined;
  }

  private insert(nodes: readonly Node[], from: number, prefix: string): Scope | undefined {
    let start = from;
    while (MODIFIERS.has(keywordOf(nodes[start]))) start++;
    let at = nameEnd(nodes, start);
    if (at === start) return undefined;
    const scope = { prefix, source: this.text(nodes, start, at) };
    if (keywordOf(nodes[at]) === 'PARTITION') at += 2;
    const names = nodes[at]?.children && splitArguments(nodes[at++]!.children!);
    const store = (row: readonly Node[]): void => {
      for (const [place, value] of splitArguments(row).entries()) {
        const name = names?.[place];
        if (!names || name?.length) this.assign(value, scope, name ? this.text(name, 0, name.length) : place);
      }
    };
    if (keywordOf(nodes[at]) === 'SELECT') {
      const end = nodes.findIndex((node, index) => index > at && AFTER_SOURCE.has(keywordOf(node)));
      store(nodes.slice(at + 1, end < 0 ? undefined : end));
    } else if (/^VALUES?$/.test(keywordOf(nodes[at]) ?? '')) {
      for (at++; nodes[at]?.children || isSymbol(nodes[at], ',') || keywordOf(nodes[at]) === 'ROW'; at++)
        store(nodes[at]!.children ?? []);
    }
    return scope;
  }

  /** Looks for a comparison or an assignment that starts at `start`. */
  private compare(nodes: readonly Node[], start: number, scope: Scope): void {
    if (!isBoundary(nodes[start - 1])) return;
    const reversed = isSymbol(nodes[start], '?');
    const leftEnd = reversed ? start + 1 : nameEnd(nodes, start);
    if (leftEnd === start) return;
    let at = leftEnd;
    while (isComparison(nodes[at])) at++;
    if (reversed) {
      const end = nameEnd(nodes, at);
      if (at > leftEnd && end > at && isBoundary(nodes[end]))
        this.assign([nodes[start]!], scope, this.text(nodes, at, end));
      return;
    }
    const column = this.text(nodes, start, leftEnd);
    const operand = (from: number): void => {
      const end = from + (nodes[from + 1]?.children ? 2 : 1);
      if (isBoundary(nodes[end])) this.assign(nodes.slice(from, end), scope, column);
    };
    if (at > leftEnd) return operand(at);
    if (keywordOf(nodes[start]) === 'NOT') return;
    if (keywordOf(nodes[at]) === 'NOT') at++;
    if (keywordOf(nodes[at]) === 'IN')
      for (const value of splitArguments(nodes[at + 1]?.children ?? [])) this.assign(value, scope, column);
    if (keywordOf(nodes[at]) !== 'BETWEEN') return;
    operand(at + 1);
    if (keywordOf(nodes[at + 2]) === 'AND') operand(at + 3);
  }

  private assign(value: readonly Node[], scope: Scope, column: Target['column']): void {
    for (const placeholder of placeholdersIn(value)) this.found.set(placeholder, { scope, column });
  }

  private text(nodes: readonly Node[], start: number, end: number): string {
    return this.sql.slice(nodes[start]!.start, nodes[end - 1]!.end);
  }
}

/** Where a name such as `db.table.column` ends; `start` if there is none. */
function nameEnd(nodes: readonly Node[], start: number): number {
  if (!isName(nodes[start])) return start;
  let end = start + 1;
  while (isSymbol(nodes[end], '.') && isName(nodes[end + 1])) end += 2;
  return end;
}
