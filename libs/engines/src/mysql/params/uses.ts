// The server does not say what type a parameter has. This finds the columns and routine parameters that each
// one meets, so that the server can be asked about those.
import type { Steps } from '#memory/pace.js';
import { isSymbol, keywordOf, type Token } from '../../sql/tokens.js';
import { Expressions, type Surroundings } from './expressions.js';
import { isGroup, split, treeOf, words, type Node } from './tree.js';
import {
  counted,
  isDue,
  spend,
  TooIntricate,
  leaf,
  meet,
  merge,
  OPAQUE,
  testedIn,
  through,
  usesIn,
  type Scope,
  type Tested,
  type Use,
  type Value,
} from './values.js';

const HEADS = words('WITH SELECT VALUES INSERT REPLACE UPDATE DELETE CALL EXECUTE');
const SET_OPERATORS = words('UNION EXCEPT INTERSECT MINUS');
const MODIFIERS = words(
  'LOW_PRIORITY HIGH_PRIORITY DELAYED IGNORE INTO ALL DISTINCT DISTINCTROW STRAIGHT_JOIN',
);
const CLAUSES = words('FROM WHERE GROUP HAVING WINDOW ORDER LIMIT INTO LOCK FOR RETURNING SET');
const BEFORE_COUNT = /\b(limit(\s*(\?|\d+)\s*,)?|offset|first|next)\s*$/i;
// It is also a date, as FOR SYSTEM_TIME needs.
const STAND_IN = " '2000-01-01' ";
const MAX_DEPTH = 400;

/** What a query gives. A `*` over a real table stands for an unknown number of columns. */
type Table = readonly { name?: string; value: Value | '*' }[];

/** What names mean at some place in a statement. */
interface Context {
  prefix: string;
  scope?: Scope;
  /** The queries of WITH clauses, by lower-case name. */
  common: ReadonlyMap<string, Table>;
  /** The queries in FROM, by lower-case alias. The select list, which HAVING can name, is under ''. */
  derived: ReadonlyMap<string, Table>;
}

/** One entry for each `?` among the tokens. */
export function* findUses(sql: string, tokens: readonly Token[]): Steps<Use[]> {
  const uses = tokens
    .filter((token) => isSymbol(token, '?'))
    .map((token): Use => ({ offset: token.start, peers: [] }));
  if (uses.length === 0) return uses;
  const finder = new Finder(sql, new Map(uses.map((use) => [use.offset, use])));
  try {
    yield* counted(finder.statements(yield* treeOf(sql, tokens)));
  } catch (error) {
    if (!(error instanceof TooIntricate)) throw error;
    for (const use of uses) use.lost = true;
  }
  return uses;
}

class Finder {
  private readonly tables = new Map<Node, Table>();
  private depth = 0;
  /** The left side of the innermost list that is being read. */
  private tested: readonly Tested[] | undefined;

  constructor(
    private readonly sql: string,
    private readonly uses: ReadonlyMap<number, Use>,
  ) {}

  *statements(tree: readonly Node[]): Steps {
    for (const nodes of split(tree, (node) => isSymbol(node, ';')))
      yield* this.statement(nodes, { prefix: '', common: new Map(), derived: new Map() });
  }

  private *statement(nodes: readonly Node[], context: Context): Steps<Table> {
    if (isGroup(nodes[0])) return yield* this.query(nodes, context);
    yield;
    const head = headOf(nodes, 0);
    // Such as EXPLAIN, SET STATEMENT, or all of a DO.
    yield* this.scan(nodes.slice(0, head), context);
    const rest = nodes.slice(head + 1);
    switch (keywordOf(nodes[head])) {
      case undefined:
        break;
      case 'WITH':
        return yield* this.deeper(this.withClause(nodes.slice(head), context));
      case 'INSERT':
      case 'REPLACE':
        yield* this.insert(withoutModifiers(rest), context);
        break;
      case 'UPDATE':
        yield* this.from(withoutModifiers(rest), context);
        this.markAssigned(rest);
        break;
      case 'DELETE': {
        const using = rest.findIndex((node, at) => keywordOf(node) === 'USING' && !isGroup(rest[at + 1]));
        const from = rest.findIndex((node) => keywordOf(node) === 'FROM');
        yield* this.from(
          rest.slice((using >= 0 && using < clauseAt(rest, from + 1) ? using : from) + 1),
          context,
        );
        break;
      }
      case 'CALL':
        for (const [index, arg] of split(rest[1]?.children ?? []).entries()) {
          const source = { routine: rest[0]?.parts ?? [], type: 'PROCEDURE', position: index + 1 } as const;
          meet(through([leaf(source)], 'same'), yield* this.value(arg, context));
        }
        break;
      case 'EXECUTE': {
        const using = rest.findIndex((node) => keywordOf(node) === 'USING');
        if (using >= 0) (yield* this.scan(rest.slice(using), context)).forEach(lose);
        break;
      }
      default:
        return yield* this.query(nodes.slice(head), context);
    }
    return [];
  }

  private *withClause(nodes: readonly Node[], outer: Context): Steps<Table> {
    const isBody = (at: number): boolean => isGroup(nodes[at]) && keywordOf(nodes[at - 1]) === 'AS';
    let end = nodes.findIndex((_, at) => isBody(at) && !isSymbol(nodes[at + 1], ',')) + 1;
    if (end === 0) return [];
    // A CYCLE clause.
    if (!isGroup(nodes[end])) end = headOf(nodes, end);
    spend(outer.common.size);
    const common = new Map(outer.common);
    const context = { ...outer, prefix: this.describable(nodes.slice(0, end)), common };
    for (let at = 0; at < end; at++) {
      if (!isBody(at)) continue;
      const list = isGroup(nodes[at - 2]) ? nodes[at - 2] : undefined;
      common.set(
        nameOf(nodes[at - (list ? 3 : 2)]) ?? '',
        renamed(yield* this.table(nodes[at]!, context), list),
      );
    }
    return yield* this.statement(nodes.slice(end), context);
  }

  private *query(nodes: readonly Node[], context: Context): Steps<Table> {
    const parts = split(nodes, (node) => SET_OPERATORS.has(keywordOf(node)));
    yield;
    const branches: Table[] = [];
    for (const part of parts) {
      const body = withoutModifiers(part);
      const [first, rest] = [body[0], body.slice(1)];
      if (isGroup(first)) branches.push(yield* this.table(first, context));
      else if (!/^VALUES?$/.test(keywordOf(first) ?? ''))
        branches.push(yield* this.select(withoutModifiers(rest), context));
      else {
        const around = this.surroundings(context);
        for (const { children } of rest.filter(isGroup))
          branches.push((yield* Expressions.each(split(children), around)).map((value) => ({ value })));
      }
    }
    if (branches.length <= 1) return branches[0] ?? [];
    const values = branches.map((branch) => branch.map(({ value }) => value));
    if (values.some((row) => row.includes('*') || row.length !== values[0]!.length)) {
      values.flat().forEach(lose);
      return [{ value: '*' }];
    }
    // The rows of one VALUES are all alike.
    const listed = parts.length === 1;
    const table: Table[number][] = [];
    for (const [place, { name }] of branches[0]!.entries()) {
      const column: Value[] = [];
      for (const row of values) {
        if (isDue()) yield;
        column.push(through([row[place] as Value], 'same', listed || column.length === 0));
      }
      table.push({ name, value: merge(column, 'same', true) });
    }
    return table;
  }

  private *select(nodes: readonly Node[], outer: Context): Steps<Table> {
    yield;
    const end = clauseAt(nodes, 0);
    const from = nodes.findIndex((node) => keywordOf(node) === 'FROM');
    yield;
    const having = nodes.findIndex((node) => keywordOf(node) === 'HAVING');
    const clauses = nodes.slice(from < 0 ? end : from + 1, having < 0 ? undefined : having);
    const context = from < 0 ? (yield* this.scan(clauses, outer), outer) : yield* this.from(clauses, outer);
    const joins = split(clauses.slice(0, clauseAt(clauses, 0)), isJoin).length;
    const items: Table[] = [];
    for (const item of split(nodes.slice(0, end))) {
      if (isSymbol(item.at(-1), '*')) items.push(starOf(item, context, joins));
      else items.push([{ name: nameOf(item.at(-1)), value: yield* this.value(item, context) }]);
    }
    const table = items.flat();
    if (having >= 0)
      yield* this.scan(nodes.slice(having), {
        ...context,
        derived: new Map([...context.derived, ['', table]]),
      });
    return table;
  }

  /** Reads a list of tables and the clauses after it. */
  private *from(nodes: readonly Node[], outer: Context): Steps<Context> {
    yield;
    const tables = nodes.slice(0, clauseAt(nodes, 0));
    const derived = new Map<string, Table>();
    const scope = { prefix: outer.prefix, source: this.describable(tables), outer: outer.scope };
    const context = { ...outer, scope: tables.length > 0 ? scope : outer.scope, derived };
    for (const [first, ...rest] of split(tables, isJoin)) {
      const table = isQuery(first, true)
        ? yield* this.table(first!, outer)
        : outer.common.get(nameOf(first) ?? '');
      if (!table) continue;
      const [alias, list] = keywordOf(rest[0]) === 'AS' ? rest.slice(1) : rest;
      const aliased = !/^(ON|USING|LEFT|RIGHT|INNER|CROSS|NATURAL|)$/.test(alias?.text.toUpperCase() ?? '');
      derived.set(nameOf(aliased ? alias : first) ?? '?', renamed(table, aliased ? list : undefined));
    }
    yield* this.scan(nodes, context);
    return context;
  }

  private *insert(nodes: readonly Node[], outer: Context): Steps {
    if (!nodes[0]?.parts) return;
    const scope = { prefix: '', source: nodes[0].text };
    let start = keywordOf(nodes[1]) === 'PARTITION' ? 3 : 1;
    const listsColumns = isGroup(nodes[start]) && !isQuery(nodes[start], true);
    const names = listsColumns ? split(nodes[start++]!.children!) : undefined;
    const found = nodes.findIndex(
      (node, at) =>
        /^(SET|RETURNING)$/.test(keywordOf(node) ?? '') || keywordOf(nodes[at + 1]) === 'DUPLICATE',
    );
    const end = found < 0 ? nodes.length : found;
    const source = nodes.slice(start, end);
    const table = yield* keywordOf(source[0]) === 'VALUE'
      ? this.query(source, outer)
      : this.statement(source, outer);
    const stars = table.flatMap(({ value }, place) => (value === '*' ? [place] : []));
    for (const [index, { value }] of table.entries()) {
      if (value === '*') continue;
      yield;
      const place = index > (stars[0] ?? Infinity) ? index - table.length : index;
      const name = names?.at(place);
      if (place < 0 && index < stars.at(-1)!) lose(value);
      else if (!names || name?.length) meet(leaf({ scope, column: name ? this.text(name) : place }), value);
      for (const { of, direct } of value.leaves) if (direct && 'offset' in of) of.stored = true;
    }
    yield* this.scan(nodes.slice(end), { ...outer, scope });
  }

  /** Finds each `column = ?` in the SET clause of an UPDATE. */
  private markAssigned(nodes: readonly Node[]): void {
    const start = nodes.findIndex((node) => keywordOf(node) === 'SET') + 1;
    for (const [, sign, mark, more] of split(nodes.slice(start, clauseAt(nodes, start))))
      if (isSymbol(sign, '=') && isSymbol(mark, '?') && !more) this.uses.get(mark!.start)!.stored = true;
  }

  private *table(group: Node, context: Context): Steps<Table> {
    if (!this.tables.has(group))
      this.tables.set(group, yield* this.deeper(this.statement(group.children!, context)));
    return this.tables.get(group)!;
  }

  private column(name: Node, { scope, derived }: Context): Value {
    const [column, qualifier] = name.parts!.map((part) => part.toLowerCase()).reverse();
    for (const [alias, table] of derived) {
      spend(1 + (table.length >> 3));
      const value = table.find((one) => one.name === column)?.value;
      if (!value || value === '*' || (qualifier !== undefined && qualifier !== alias)) continue;
      // The server can describe any other column of a derived table.
      if (alias === '' || usesIn(value).length > 0) return through([value], 'same');
    }
    return scope ? leaf({ scope, column: name.text }) : OPAQUE;
  }

  private scan(nodes: readonly Node[], context: Context): Steps<Value[]> {
    return Expressions.all(nodes, this.surroundings(context));
  }

  private value(nodes: readonly Node[], context: Context): Steps<Value> {
    return Expressions.first(nodes, this.surroundings(context));
  }

  private surroundings(context: Context): Surroundings {
    return {
      placeholder: ({ start }) => {
        const use = this.uses.get(start)!;
        use.tested = this.tested;
        return leaf(use);
      },
      column: (name) => this.column(name, context),
      call: (name, args) => ({
        scope: context.scope ?? { prefix: context.prefix, source: 'dual' },
        column: this.describable([name, args]),
        isJson: keywordOf(name) === 'JSON_KEYS',
      }),
      isQuery: (group) => this.tables.has(group) || isQuery(group, false),
      subquery: (group) => this.subquery(group, context),
      comparing: (left, items) => this.comparing(left, items),
      deeper: (work) => this.deeper(work),
    };
  }

  private *subquery(group: Node, context: Context): Steps<Value[]> {
    return (yield* this.table(group, context)).map(({ value }) => (value === '*' ? OPAQUE : value));
  }

  private *comparing<T>(left: Value, items: Steps<T>): Steps<T> {
    const outer = this.tested;
    this.tested = testedIn(left);
    const result = yield* items;
    this.tested = outer;
    return result;
  }

  private *deeper<T>(work: Steps<T>): Steps<T> {
    if (++this.depth > MAX_DEPTH) throw new TooIntricate();
    const result = yield* work;
    this.depth--;
    return result;
  }

  /** The server would call a derived column that is a placeholder binary, so a string stands in for each. */
  private describable(nodes: readonly Node[]): string {
    const start = nodes[0]?.start ?? 0;
    const text = this.text(nodes);
    spend(text.length >> 4);
    return text.replace(/\?/g, (mark, at: number) =>
      this.uses.has(start + at) && !BEFORE_COUNT.test(text.slice(Math.max(0, at - 40), at)) ? STAND_IN : mark,
    );
  }

  private text(nodes: readonly Node[]): string {
    return nodes.length > 0 ? this.sql.slice(nodes[0]!.start, nodes.at(-1)!.end) : '';
  }
}

/** The columns of `*` or `t.*`. */
function starOf(item: readonly Node[], { derived }: Context, joins: number): Table {
  const all = [...derived.values()].flat();
  spend(all.length);
  const known = item.length > 1 ? derived.get(nameOf(item[0]) ?? '') : joins === 1 && all;
  if (known && known.length > 0) return known;
  if (item.length === 1) for (const { value } of all) lose(value);
  return [{ value: '*' }];
}

/** INSERT and REPLACE are also functions. */
function headOf(nodes: readonly Node[], from: number): number {
  const found = nodes.findIndex(
    (node, at) =>
      at >= from &&
      HEADS.has(keywordOf(node)) &&
      !(
        /^(INSERT|REPLACE)$/.test(keywordOf(node)!) &&
        (isGroup(nodes[at + 1]) || keywordOf(nodes[at - 1]) === 'OR')
      ),
  );
  return found < 0 ? nodes.length : found;
}

/** Where the next clause starts. FOR also comes in index hints and FOR SYSTEM_TIME. */
function clauseAt(nodes: readonly Node[], from: number): number {
  const found = nodes.findIndex((node, at) => {
    const word = keywordOf(node);
    if (at < from || !CLAUSES.has(word) || /^(FOR|SYSTEM_TIME)$/.test(keywordOf(nodes[at - 1]) ?? ''))
      return false;
    return word !== 'FOR' || /^(UPDATE|SHARE|PORTION)$/.test(keywordOf(nodes[at + 1]) ?? '');
  });
  return found < 0 ? nodes.length : found;
}

/** In an expression, VALUES is a function. */
function isQuery(node: Node | undefined, asTable: boolean): boolean {
  if (!isGroup(node)) return false;
  let inner: Node = node;
  for (let next; isGroup((next = inner.children![0])); inner = next) {
    const after = inner.children![1];
    if (after && !SET_OPERATORS.has(keywordOf(after)) && !CLAUSES.has(keywordOf(after))) return false;
  }
  const word = keywordOf(inner.children![0]);
  return word === 'SELECT' || word === 'WITH' || (asTable && word === 'VALUES');
}

function isJoin(node: Node): boolean {
  return isSymbol(node, ',') || /^(STRAIGHT_)?JOIN$/.test(keywordOf(node) ?? '');
}

function withoutModifiers(nodes: readonly Node[]): readonly Node[] {
  const isModifier = (word = ''): boolean =>
    MODIFIERS.has(word) || /^SQL_(\w+_)?(RESULT|CACHE|ROWS)$/.test(word);
  const start = nodes.findIndex((node) => !isModifier(keywordOf(node)));
  return start < 0 ? [] : nodes.slice(start);
}

function nameOf(node: Node | undefined): string | undefined {
  return node?.parts?.at(-1)!.toLowerCase();
}

function renamed(table: Table, list: Node | undefined): Table {
  if (!isGroup(list)) return table;
  const names = split(list.children);
  return table.map(({ value }, place) => ({ name: nameOf(names[place]?.[0]), value }));
}

function lose(value: Value | '*'): void {
  if (value !== '*') for (const use of usesIn(value)) use.lost = true;
}
