// `outrigger types` describes the JSON forms of values. These types turn them into the client's.
import type { JsonValue } from './json.js';

type KindOf<T> = '$kind' extends keyof T ? NonNullable<T['$kind']> : undefined;
type Native<T, Otherwise> =
  KindOf<T> extends 'bigint' ? bigint : KindOf<T> extends 'binary' ? Uint8Array : Otherwise;
type NotFinite = 'NaN' | 'Infinity' | '-Infinity';

type Read<T> = T extends NotFinite
  ? number
  : T extends string
    ? Native<T, T>
    : T extends readonly (infer Element)[]
      ? Read<Element>[]
      : T;
type Written<T> = T extends NotFinite
  ? T
  : T extends string
    ? T | Native<T, Date>
    : T extends readonly (infer Element)[]
      ? readonly Written<Element>[]
      : T;

// Only a document can be an object.
type Cell<T> = unknown extends T ? T : Record<string, null> extends T ? JsonValue : Read<T>;
type Param<T> = unknown extends T
  ? T
  : Record<string, null> extends T
    ? NonNullable<unknown> | null
    : Written<T>;
type AllParams<P> = { readonly [Name in keyof P]: Param<P[Name]> };

/** For a client that is given no generated types. */
export type AnyStatements = Record<
  string,
  { params: Record<string, unknown>; positionalParams: unknown[]; row: Record<string, unknown> }
>;

export type ParamsOf<S> = S extends { params: infer Named; positionalParams: infer Positional }
  ? AllParams<Named> | AllParams<Positional>
  : never;
export type RowOf<S> = S extends { row: infer R } ? { [Name in keyof R]: Cell<R[Name]> } : never;

export type ProfileArguments<S, Options> =
  [] extends ParamsOf<S>
    ? [params?: ParamsOf<S>, options?: Options]
    : [params: ParamsOf<S>, options?: Options];
