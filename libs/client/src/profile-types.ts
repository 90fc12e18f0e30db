// `outrigger types` describes the JSON forms of values. These types turn them into the client's.
type KindOf<T> = '$kind' extends keyof T ? NonNullable<T['$kind']> : undefined;
type Native<T, Otherwise> =
  KindOf<T> extends 'bigint' ? bigint : KindOf<T> extends 'binary' ? Uint8Array : Otherwise;

type Read<T> = T extends string ? Native<T, T> : T extends readonly (infer Element)[] ? Read<Element>[] : T;
type Written<T> = T extends string
  ? T | Native<T, Date>
  : T extends readonly (infer Element)[]
    ? readonly Written<Element>[]
    : T;

type AllWritten<P> = { readonly [Name in keyof P]: Written<P[Name]> };

/** For a client that is given no generated types. */
export type AnyStatements = Record<string, { params: Record<string, unknown>; row: Record<string, unknown> }>;

export type ParamsOf<S> = S extends { params: infer P } ? AllWritten<P> : never;
export type RowOf<S> = S extends { row: infer R } ? { [Name in keyof R]: Read<R[Name]> } : never;

export type ProfileArguments<S, Options> =
  Record<never, never> extends ParamsOf<S>
    ? [params?: ParamsOf<S>, options?: Options]
    : [params: ParamsOf<S>, options?: Options];
