import type { Steps } from '#memory/pace.js';
import { isSymbol, keywordOf } from '../../sql/tokens.js';
import { isSmall } from './encode.js';
import { givesSmallInteger, isBuiltIn, mayGiveJson, passageOf } from './functions.js';
import { isGroup, split, words, type Node } from './tree.js';
import {
  compute,
  isDue,
  leaf,
  meet,
  merge,
  OPAQUE,
  PLAIN,
  SMALL,
  through,
  type Tested,
  type Value,
} from './values.js';

/** What an expression needs to know of the statement around it. */
export interface Surroundings {
  placeholder(node: Node): Value;
  column(name: Node): Value;
  /** A call, as the server can be asked about it. */
  call(name: Node, args: Node): Tested;
  isQuery(group: Node): boolean;
  /** The columns of a group that is a query. */
  subquery(group: Node): Steps<readonly Value[]>;
  /** Reads the items that IN, ANY or ALL compares `left` with. */
  comparing<T>(left: Value, items: Steps<T>): Steps<T>;
  /** Guards the stack. */
  deeper<T>(work: Steps<T>): Steps<T>;
}

const RESERVED = words(`
  ALL AND ANY AS ASC BETWEEN BOTH BY COLLATE DESC DISTINCT DISTINCTROW DIV DO ELSE ESCAPE EXISTS FOR FROM HAVING IN
  INDEX INTO IS JOIN KEY LEADING LIKE LIMIT NOT ON OR OVER PARTITION REGEXP RETURNING RLIKE SELECT SEPARATOR SET SOME
  THEN TRAILING UPDATE USING WHEN WHERE XOR`);
const CONSTANTS = words('NULL TRUE FALSE DEFAULT');
const QUANTIFIERS = words('ALL ANY SOME');
const TESTS = words('AND OR XOR NOT IS LIKE RLIKE REGEXP');
const BRANCHES = words('WHEN THEN ELSE');
const CONNECTIVES = words('AND OR XOR WHERE ON HAVING');

const INT_DIGITS = 10;

const isComparison = (node: Node | undefined): boolean =>
  node?.type === 'symbol' && '<>=!:'.includes(node.text);

/** Reads the expressions in a run of nodes, and skips what is none. It never fails: the server judges syntax. */
export class Expressions {
  private at = 0;

  private constructor(
    private readonly nodes: readonly Node[],
    private readonly around: Surroundings,
  ) {}

  static *all(nodes: readonly Node[], around: Surroundings): Steps<Value[]> {
    const reader = new Expressions(nodes, around);
    const values: Value[] = [];
    while (reader.at < nodes.length) {
      if (reader.startsOperand()) values.push(yield* reader.comparison());
      else reader.at++;
    }
    return values;
  }

  /** The value of the first expression. What follows is an alias, or a word such as `DESC`. */
  static *first(nodes: readonly Node[], around: Surroundings): Steps<Value> {
    if (isDue()) yield;
    if (nodes.length === 1 && isSymbol(nodes[0], '?')) return around.placeholder(nodes[0]!);
    const [value = PLAIN] = yield* Expressions.all(nodes, around);
    if (isDue(nodes.length)) yield;
    const tests = nodes.some((node) => TESTS.has(keywordOf(node)));
    return tests ? PLAIN : value;
  }

  static *each(items: readonly Node[][], around: Surroundings): Steps<Value[]> {
    const values: Value[] = [];
    for (const item of items) values.push(yield* Expressions.first(item, around));
    return values;
  }

  private startsOperand(): boolean {
    const node = this.nodes[this.at];
    if (!node) return false;
    return node.type === 'symbol' ? '?(@-+~'.includes(node.text) : !RESERVED.has(keywordOf(node));
  }

  private *comparison(): Steps<Value> {
    const { nodes } = this;
    const left = yield* this.operation();
    if (isComparison(nodes[this.at])) {
      while (isComparison(nodes[this.at])) this.at++;
      const quantified = QUANTIFIERS.has(keywordOf(nodes[this.at]));
      if (quantified) this.at++;
      // To the right, so that `set flag = total > ?` compares with `total`.
      const right = this.around.deeper(this.comparison());
      meet(left, yield* quantified ? this.around.comparing(left, right) : right);
      return PLAIN;
    }
    const at = this.at + Number(keywordOf(nodes[this.at]) === 'NOT');
    const list = nodes[at + 1];
    if (keywordOf(nodes[at]) === 'IN' && isGroup(list)) {
      this.at = at + 2;
      const items = yield* this.around.comparing(left, this.items(list));
      for (const item of this.around.isQuery(list) ? [rowOf(items)] : items) {
        if (isDue()) yield;
        meet(left, item);
      }
    } else if (keywordOf(nodes[at]) === 'BETWEEN') {
      this.at = at + 1;
      meet(left, yield* this.operation());
      if (keywordOf(nodes[this.at]) === 'AND') this.at++;
      meet(left, yield* this.operation());
    } else return left;
    return PLAIN;
  }

  /** Operands joined by arithmetic, bit operators or `||`. Which binds tighter makes no difference to types. */
  private *operation(): Steps<Value> {
    const operands = [yield* this.operand()];
    let operator = this.operator();
    if (!operator) return operands[0]!;
    const operators = new Set<string>();
    for (; operator; operator = this.operator()) {
      operators.add(keywordOf(this.nodes[this.at]) === 'INTERVAL' ? 'interval' : operator);
      operands.push(yield* this.operand());
    }
    if (isDue(operands.length)) yield;
    if (operators.has('bits')) return OPAQUE;
    if (operators.has('concat')) return merge(operands, 'part');
    return operators.has('interval') ? through(operands, 'operand') : compute(operands);
  }

  private operator(): 'arithmetic' | 'bits' | 'concat' | undefined {
    const node = this.nodes[this.at];
    const text = node?.type === 'symbol' ? node.text : (keywordOf(node) ?? '');
    const doubled = isSymbol(this.nodes[this.at + 1], text);
    if (text === '|' && doubled) return this.isLogicalOr() ? undefined : ((this.at += 2), 'concat');
    if (text === '&' && doubled) return undefined;
    if ((text === '<' || text === '>') && doubled) return ((this.at += 2), 'bits');
    if (/^[|&^]$/.test(text)) return (this.at++, 'bits');
    return /^([-+*/%]|DIV|MOD)$/.test(text) ? (this.at++, 'arithmetic') : undefined;
  }

  /** `||` is OR or joins strings, by `sql_mode`. It is taken for OR if it has a comparison on either side. */
  private isLogicalOr(): boolean {
    const compares = (step: number): boolean => {
      for (let at = this.at, left = 32; left > 0; left--) {
        const node = this.nodes[(at += step)];
        if (!node || isSymbol(node, ',') || CONNECTIVES.has(keywordOf(node))) break;
        if (isComparison(node) || /^(IN|IS|LIKE|BETWEEN)$/.test(keywordOf(node) ?? '')) return true;
      }
      return false;
    };
    return compares(-1) && compares(1);
  }

  private *operand(): Steps<Value> {
    if (isDue()) yield;
    if (!this.startsOperand()) return OPAQUE;
    const value = yield* this.around.deeper(this.term(this.nodes[this.at++]!));
    if (keywordOf(this.nodes[this.at]) === 'OVER') this.at += 2;
    if (keywordOf(this.nodes[this.at]) !== 'COLLATE') return value;
    this.at += 2;
    return OPAQUE;
  }

  private *term(node: Node): Steps<Value> {
    const word = keywordOf(node);
    const next = this.nodes[this.at];
    if (isSymbol(node, '?')) return this.around.placeholder(node);
    if (isGroup(node)) return rowOf(yield* this.items(node));
    if (node.children) return yield* this.choice(node.children);
    if (isSymbol(node, '@')) {
      this.at += isSymbol(next, '@') ? 2 : 1;
      return OPAQUE;
    }
    if (node.type === 'symbol')
      return node.text === '~' ? (yield* this.operand(), OPAQUE) : compute([yield* this.operand()]);
    if (word === 'BINARY' && this.startsOperand()) return through([yield* this.operand()], 'part');
    if (word === 'INTERVAL') {
      yield* this.operation();
      if (!RESERVED.has(keywordOf(this.nodes[this.at])) && this.nodes[this.at]?.type === 'word') this.at++;
      return PLAIN;
    }
    if (node.parts && isGroup(next)) return (this.at++, yield* this.call(node, next));
    // As in `date '2024-01-01'` and `x'00'`.
    if (word && next?.type === 'string' && (next.start === node.end || /^(DATE|TIME|_)/.test(word)))
      return (this.at++, PLAIN);
    if (node.type === 'number')
      return /^\d{1,6}$/.test(node.text) ? PLAIN : isSmall(node.text, INT_DIGITS) ? SMALL : OPAQUE;
    return node.parts && !CONSTANTS.has(word) ? this.around.column(node) : PLAIN;
  }

  /** What a group holds: a list, or the columns of a query. */
  private items(group: Node): Steps<readonly Value[]> {
    const { around } = this;
    return around.isQuery(group) ? around.subquery(group) : Expressions.each(split(group.children!), around);
  }

  /** A CASE. */
  private *choice(nodes: readonly Node[]): Steps<Value> {
    const isBranch = (node: Node): boolean => BRANCHES.has(keywordOf(node));
    const kinds = nodes.filter(isBranch).map(keywordOf);
    yield;
    const [subject, ...values] = yield* Expressions.each(split(nodes, isBranch), this.around);
    for (const [index, value] of values.entries()) {
      if (isDue()) yield;
      if (kinds[index] === 'WHEN') meet(subject!, through([value], 'same'));
    }
    return merge(
      values.filter((_, index) => kinds[index] !== 'WHEN'),
      'same',
    );
  }

  private *call(name: Node, group: Node): Steps<Value> {
    const word = keywordOf(name);
    const args = yield* this.items(group);
    const calls = [(): Tested => this.around.call(name, group)];
    if (word === 'ROW') return { ...PLAIN, row: args };
    if (word === 'FIELD') return (merge(args, 'same'), PLAIN);
    if (word === 'CAST' || word === 'CONVERT') {
      if (keywordOf(group.children!.at(-1)) === 'JSON') return { ...OPAQUE, calls };
      const keepsBytes = group.children!.slice(1).some((node) => keywordOf(node) === 'BINARY');
      return keepsBytes ? through(args.slice(0, 1), 'part') : OPAQUE;
    }
    const passage = passageOf(word);
    if (passage) {
      const passed = passage.places ? passage.places.map((place) => args[place] ?? PLAIN) : args;
      if (passage.computes) return compute(passed);
      return merge(passed, passage.relation, word === 'COALESCE' || word === 'IFNULL');
    }
    if (!mayGiveJson(word)) return givesSmallInteger(word) ? SMALL : OPAQUE;
    if (isBuiltIn(word)) return { ...OPAQUE, calls };
    const parameter = (position: number): Value =>
      through([leaf({ routine: name.parts!, type: 'FUNCTION', position })], 'same');
    for (const [index, arg] of args.entries()) {
      if (isDue()) yield;
      meet(parameter(index + 1), arg);
    }
    return { ...parameter(0), opaque: true, calls };
  }
}

function rowOf(values: readonly Value[]): Value {
  return values.length === 1 && !values[0]!.row ? through(values, 'same') : { ...PLAIN, row: values };
}
