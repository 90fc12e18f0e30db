// A routine's OUT values, which are JSON bytes already and are never parsed.
import type { RoutineResult } from '#engines/features.js';
import { objectKeys } from '#engines/values/row-writer.js';

/** The JSON text of an object that has each value under its name. */
export function outJson({ out }: RoutineResult): string {
  const cells = cellsOf(out.rows.toString());
  return `{${objectKeys(out.columns)
    .map((key, index) => `${JSON.stringify(key)}:${cells[index]}`)
    .join(',')}}`;
}

/** The JSON text of each element of a JSON array. */
export function cellsOf(row: string): string[] {
  const cells: string[] = [];
  let start = 1;
  let depth = 0;
  let inString = false;
  for (let at = 1; at < row.length; at++) {
    const char = row[at];
    if (inString) {
      if (char === '\\') at++;
      else inString = char !== '"';
    } else if (char === '"') inString = true;
    else if (char === '[' || char === '{') depth++;
    else if (depth > 0) depth -= char === ']' || char === '}' ? 1 : 0;
    else if (char === ',' || char === ']') {
      if (at > start) cells.push(row.slice(start, at));
      start = at + 1;
    }
  }
  return cells;
}
