import { invalidRequest, OutriggerError } from '../errors.js';
import type { RoutineCall, RoutineInfo, RoutineParam } from '../features.js';
import type { Json } from '../values/json.js';

/** A routine's parameter. An input that is left to its default has no `value`. */
export interface Argument extends RoutineParam {
  value?: Json;
}

export interface Resolved<R> {
  routine: R;
  args: Argument[];
}

const ALIASES: Record<string, string> = {
  int: 'integer',
  int4: 'integer',
  int2: 'smallint',
  bool: 'boolean',
  dec: 'decimal',
  numeric: 'decimal',
  char: 'character',
  'character varying': 'varchar',
  'double precision': 'double',
};

/** Picks the one routine that takes the call's parameters. It never guesses from what a value looks like. */
export function resolveOverload<R extends RoutineInfo>(
  candidates: readonly R[],
  call: RoutineCall,
): Resolved<R> {
  const name = call.schema === undefined ? call.name : `${call.schema}.${call.name}`;
  if (candidates.length === 0) throw new OutriggerError('not_found', `There is no routine ${name}.`);
  const fitting = candidates.flatMap((routine) => {
    const args = argumentsFor(routine, call);
    return args ? [{ routine, args }] : [];
  });
  if (fitting.length === 1) return fitting[0]!;
  if (fitting.length === 0) {
    throw invalidRequest(`The parameters fit no form of ${name}. It has: ${signatures(candidates)}.`);
  }
  const listed = signatures(fitting.map(({ routine }) => routine));
  throw invalidRequest(`The call to ${name} is ambiguous. Give types or a schema to pick one of: ${listed}.`);
}

function argumentsFor(routine: RoutineInfo, { params, types = {} }: RoutineCall): Argument[] | undefined {
  const args: Argument[] = routine.params.map((param) => ({ ...param }));
  const inputs = args.filter((arg) => arg.mode !== 'out');
  for (const [key, value] of Object.entries(params)) {
    const arg = Array.isArray(params)
      ? inputs[Number(key)]
      : (inputs.find(({ name }) => name === key) ??
        inputs.find(({ name }) => name?.toLowerCase() === key.toLowerCase()));
    const type = Object.hasOwn(types, key) ? (types as Record<string, string | null>)[key] : undefined;
    if (!arg || arg.value !== undefined || (type && baseType(type) !== baseType(arg.type))) return undefined;
    arg.value = value;
  }
  return inputs.every((arg) => arg.value !== undefined || arg.hasDefault) ? args : undefined;
}

function baseType(name: string): string {
  const base = name.toLowerCase().replace(/\s*\(.*?\)/g, '');
  return Object.hasOwn(ALIASES, base) ? ALIASES[base]! : base;
}

function signatures(routines: readonly RoutineInfo[]): string {
  const describe = ({ name, mode, type, hasDefault }: RoutineParam): string =>
    [mode !== 'in' && mode.toUpperCase(), name, type, hasDefault && 'DEFAULT'].filter(Boolean).join(' ');
  return routines
    .map(({ schema, name, params }) => `${schema}.${name}(${params.map(describe).join(', ')})`)
    .join('; ');
}
