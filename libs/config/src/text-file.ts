import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';

/** Reads a text file however an editor saved it. Throws what `readFileSync` throws. */
export function readTextFile(path: string): string {
  return decodeText(readFileSync(path));
}

/** Gives text with no byte-order mark and `\n` line ends. What is not Unicode is read as Windows-1252. */
export function decodeText(bytes: Uint8Array): string {
  // Stream mode, because some releases of Node otherwise take Windows-1252 for Latin-1.
  const text = new TextDecoder(detectEncoding(bytes)).decode(bytes, { stream: true });
  return text.replace(/^\uFEFF+/gm, '').replace(/\r\r?\n|\r/g, '\n');
}

export function detectEncoding(bytes: Uint8Array): 'utf-8' | 'utf-16le' | 'utf-16be' | 'windows-1252' {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be';
  // Only UTF-16 puts zero bytes in text: the high halves of its ASCII characters.
  let oddZeros = 0;
  for (let at = bytes.indexOf(0); at !== -1; at = bytes.indexOf(0, at + 1)) oddZeros += at % 2 ? 1 : -1;
  if (bytes.length % 2 === 0 && Math.abs(oddZeros) * 16 > bytes.length) {
    return oddZeros > 0 ? 'utf-16le' : 'utf-16be';
  }
  const marked = bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf;
  return marked || isUtf8(bytes) ? 'utf-8' : 'windows-1252';
}
