// SQL as a tree that is just deep enough to follow a value through an expression.
import type { Steps } from '#memory/pace.js';
import { endsStep } from '../../sql/long-text.js';
import { isSymbol, keywordOf, unquoted, type Token } from '../../sql/tokens.js';

/** A token, a whole name such as `db.table.column`, or a pair of parentheses or a CASE with what it holds. */
export interface Node extends Token {
  children?: Node[];
  /** Of a name: its parts, unquoted. */
  parts?: string[];
}

const NUMBER = /^(\d+\.?\d*|\.\d+)(e\d*)?$|^0[xb][\da-f]+$/i;
const BEFORE_OPERAND = words('CASE WHEN THEN ELSE AND OR NOT');

export function words(text: string): ReadonlySet<string | undefined> {
  return new Set(text.trim().split(/\s+/));
}

export function isGroup(node: Node | undefined): node is Node & { children: Node[] } {
  return isSymbol(node, '(');
}

export function* treeOf(sql: string, tokens: readonly Token[]): Steps<Node[]> {
  const open: Node[] = [{ type: 'symbol', text: '', start: 0, end: 0, children: [] }];
  for (let at = 0, count = 0; at < tokens.length; count++) {
    if (endsStep(count)) yield;
    const [node, next] = nodeAt(sql, tokens, at);
    at = next;
    const siblings = open.at(-1)!.children!;
    if (isSymbol(node, ')')) {
      while (open.length > 1 && !isGroup(open.at(-1))) open.pop();
      if (open.length > 1) open.pop()!.end = node.end;
    } else if (keywordOf(node) === 'END' && keywordOf(open.at(-1)) === 'CASE' && endsOperand(siblings.at(-1)))
      open.pop()!.end = node.end;
    else {
      siblings.push(node);
      if (isGroup(node) || keywordOf(node) === 'CASE') open.push(Object.assign(node, { children: [] }));
    }
  }
  return open[0]!.children!;
}

/** Splits at each node that `isSeparator` picks. */
export function split(
  nodes: readonly Node[],
  isSeparator = (node: Node): boolean => isSymbol(node, ','),
): Node[][] {
  const lists: Node[][] = [[]];
  for (const node of nodes) {
    if (isSeparator(node)) lists.push([]);
    else lists.at(-1)!.push(node);
  }
  return lists;
}

// A column can be named `end`.
function endsOperand(node: Node | undefined): boolean {
  if (!node || node.children) return node !== undefined;
  return node.type === 'symbol' ? node.text === '?' : !BEFORE_OPERAND.has(keywordOf(node));
}

/** The node that starts at `start`, and where the next one does. */
function nodeAt(sql: string, tokens: readonly Token[], start: number): [Node, number] {
  const first = tokens[start]!;
  if (first.type === 'symbol' && first.text !== '[' && first.text !== '$') return [nodeOf(first), start + 1];
  const spanning = (end: number): Token => {
    const { end: to } = tokens[end - 1]!;
    return { type: 'name', text: sql.slice(first.start, to), start: first.start, end: to };
  };
  const parts: string[] = [];
  let end = start;
  for (let from = start, to; (to = partEnd(tokens, from)) > from; from = to + 1) {
    parts.push(unquoted(sql.slice(tokens[from]!.start, tokens[to - 1]!.end)));
    end = to;
    if (!isSymbol(tokens[to], '.')) break;
  }
  if (end === start) return [nodeOf(first), start + 1];
  if (end === start + 1 && first.type === 'word') return [nodeOf(first, parts), end];
  const node = spanning(end);
  return [NUMBER.test(node.text) ? nodeOf({ ...node, type: 'number' }) : nodeOf(node, parts), end];
}

function nodeOf({ type, text, start, end }: Token, parts?: string[]): Node {
  return { type, text, start, end, parts, children: undefined };
}

/** `"a"` is a name under ANSI_QUOTES and `[a]` under MSSQL. The server, which is asked about them, knows. */
function partEnd(tokens: readonly Token[], start: number): number {
  const token = tokens[start];
  if (token?.type === 'name' || token?.text[0] === '"') return start + 1;
  if (isSymbol(token, '[')) {
    const length = tokens.slice(start, start + 64).findIndex((one) => isSymbol(one, ']'));
    const holdsMark = tokens.slice(start, start + length).some((one) => isSymbol(one, '?'));
    return holdsMark ? start : start + length + 1;
  }
  // A bare name can start with digits or a dollar.
  const isBare = (one: Token | undefined): boolean =>
    one?.type === 'word' || one?.type === 'number' || isSymbol(one, '$');
  let end = start;
  while (isBare(tokens[end]) && (end === start || tokens[end - 1]!.end === tokens[end]!.start)) end++;
  return end;
}
