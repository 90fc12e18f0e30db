import { endsBatch } from './messages.js';
import type { Span } from './stream.js';

const MAX_BYTES = 64 * 1024;

/** The client's messages since the latest ReadyForQuery, kept so that another backend can be sent them. */
export class Journal {
  /** Undefined once one could not be kept, until every answer is in. */
  messages: Span[] | undefined = [];
  private bytes = 0;

  /** Undefined stands for a message that cannot be sent again. */
  add(message: Span | undefined): void {
    this.bytes += message ? message.to - message.from : Infinity;
    if (this.bytes > MAX_BYTES) this.messages = undefined;
    else this.messages?.push(message!);
  }

  /** Forgets the batch that has been answered. */
  shift(): void {
    for (const { from, to } of this.messages?.splice(0, this.lengthOf(1)) ?? []) this.bytes -= to - from;
  }

  /** How many messages make up the first `batches`. */
  lengthOf(batches: number): number {
    const messages = this.messages ?? [];
    let count = 0;
    for (let left = batches; left > 0 && count < messages.length; count++)
      if (endsBatch(messages[count]!.buffer[messages[count]!.from]!)) left--;
    return count;
  }

  clear(): void {
    this.messages = [];
    this.bytes = 0;
  }
}
