import { pino, type Logger as PinoLogger } from 'pino';

/**
 * Log facts as fields. Never log SQL parameters, secrets, or a server's error text, which can quote values.
 * Any error may be logged as the field `err`, since its message is left out.
 */
export type Logger = Pick<PinoLogger, 'debug' | 'info' | 'warn' | 'error' | 'child' | 'level'>;

/** One JSON object a line, on standard output. */
export function createLogger(level: string): Logger {
  const options = {
    level,
    base: undefined,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
    serializers: { err: faultOf },
  };
  return pino(options);
}

/** Where an error came from. Its message and its other fields can quote a value; its frames cannot. */
export function faultOf(thrown: unknown): { type: string; code?: string; frames: string[] } {
  if (!(thrown instanceof Error)) return { type: typeof thrown, frames: [] };
  const { name, message, stack = '', code } = thrown as NodeJS.ErrnoException;
  // A message can have lines that look like frames.
  const afterMessage = message ? stack.slice(stack.indexOf(message) + message.length) : stack;
  return {
    type: name,
    code: typeof code === 'string' && /^E[A-Z_]+$/.test(code) ? code : undefined,
    frames: afterMessage.match(/(?<=^ {4}at ).+/gm) ?? [],
  };
}
