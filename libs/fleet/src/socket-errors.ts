import { Redis } from 'ioredis';

const ignore = (): void => undefined;

/**
 * ioredis listens for only the first error of a socket. A TLS socket can give a second, which would end the
 * process. Sentinel and Cluster make clients that nobody else can reach, so this goes on the prototype.
 */
export function surviveRepeatedSocketErrors(): void {
  const prototype = Redis.prototype as {
    silentEmit: (this: Redis, event: string, ...args: unknown[]) => boolean;
  };
  const { silentEmit } = prototype;
  prototype.silentEmit = function (event, ...args) {
    const stream = this.stream as Redis['stream'] | undefined;
    if (event === 'error') stream?.off('error', ignore).on('error', ignore);
    return silentEmit.call(this, event, ...args);
  };
}
