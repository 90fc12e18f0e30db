/** A parsed query string as a request, in which the named fields are numbers if they read as such. */
export function withNumbers(query: object, fields: readonly string[]): Record<string, unknown> {
  return Object.fromEntries(
    Object.entries(query).map(([key, value]: [string, unknown]) => {
      const numeric = fields.includes(key) && typeof value === 'string' && /^-?\d+$/.test(value);
      return [key, numeric ? Number(value) : value];
    }),
  );
}
