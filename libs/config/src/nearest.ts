/** The candidate that is fewest edits from `word`, ignoring case and separators. */
export function nearest(word: string, candidates: Iterable<string>): { name: string; distance: number } {
  let best = { name: '', distance: Infinity };
  for (const name of candidates) {
    const distance = editDistance(fold(word), fold(name));
    if (distance < best.distance) best = { name, distance };
  }
  return best;
}

function fold(word: string): string {
  return word.toLowerCase().replace(/[-_. ]/g, '');
}

/** Levenshtein's distance, with a swap of neighbours counted as one edit. */
function editDistance(a: string, b: string): number {
  let older: number[] = [];
  let previous = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const swapped = j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      const replace = previous[j - 1]! + (a[i - 1] === b[j - 1] ? 0 : 1);
      row[j] = Math.min(replace, previous[j]! + 1, row[j - 1]! + 1, swapped ? older[j - 2]! + 1 : Infinity);
    }
    older = previous;
    previous = row;
  }
  return previous[b.length]!;
}
