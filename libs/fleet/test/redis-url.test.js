import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { parseRedisUrl } from '#fleet/redis-url.js';

describe('parseRedisUrl', () => {
  it.each([
    ['redis://cache', { mode: 'single', tls: false, addresses: [{ host: 'cache', port: 6379 }], db: 0 }],
    [' REDISS://[::1]:7000/2/\r\n', { tls: true, addresses: [{ host: '::1', port: 7000 }], db: 2 }],
    [
      'redis://pod:a/b@c:d?e@cache',
      { username: 'pod', password: 'a/b@c:d?e', addresses: [{ host: 'cache' }] },
    ],
    [
      'redis+cluster://:p@a, b:7001',
      { mode: 'cluster', addresses: [{ port: 6379 }, { host: 'b', port: 7001 }] },
    ],
    [
      'rediss+sentinel://a,b:1/main/4?sentinelUsername=u&sentinelpassword=x%40=',
      {
        mode: 'sentinel',
        tls: true,
        addresses: [{ port: 26379 }, { port: 1 }],
        masterName: 'main',
        db: 4,
        sentinelUsername: 'u',
        sentinelPassword: 'x@=',
      },
    ],
  ])('reads %j', (url, expected) => expect(parseRedisUrl(url)).toMatchObject(expected));

  it.each([
    ['http://:hunter2@cache', /must start with/],
    ['redis://:hunter2@', /host/],
    ['redis://:hunter2@cache:70000', /host/],
    ['redis://:hunter2@a,b', /several hosts/],
    ['redis://cache/hunter2', /database number/],
    ['redis://cache?password=hunter2', /unknown option/],
    ['redis://:hunter2%@cache', /%25/],
    ['redis+sentinel://:hunter2@a', /name the master/],
    ['redis+cluster://:hunter2@a/1', /only 0/],
  ])('refuses %j without quoting it', (url, problem) => {
    expect(() => parseRedisUrl(url)).toThrow(problem);
    expect(() => parseRedisUrl(url)).not.toThrow(/hunter2/);
  });

  it('gives back any escaped credentials', () => {
    const text = fc.string({ minLength: 1, unit: 'grapheme' });
    const property = fc.property(text, text, (username, password) => {
      const url = `redis://${encodeURIComponent(username)}:${encodeURIComponent(password)}@cache`;
      expect(parseRedisUrl(url)).toMatchObject({ username, password });
    });
    fc.assert(property, { seed: 6 });
  });
});
