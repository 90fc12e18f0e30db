import { hash, timingSafeEqual } from 'node:crypto';
import { Inject, Injectable } from '@nestjs/common';
import type { AuthSettings, TokenSettings } from '#config/settings.js';
import { OutriggerError } from '#engines/errors.js';
import { ANONYMOUS, type Caller } from '#query/caller.js';
import { LiveSettings } from '../core/live-settings.js';

const BEARER = /^Bearer +(\S+) *$/i;

/** Tells who a caller is from the value of its Authorization header. */
@Injectable()
export class Authenticator {
  /** Whether any token has a scope for SQL. Until one does, SQL is open to all who can connect. */
  guardsSql = false;
  private guardsAdmin = false;
  private known: { digest: Buffer; caller: Caller }[] = [];

  constructor(@Inject(LiveSettings) settings: LiveSettings) {
    this.adopt(settings.current.auth);
    settings.follow((next) => () => this.adopt(next.auth));
  }

  caller(authorization: string | undefined): Caller {
    return this.guardsSql ? this.identify(authorization) : ANONYMOUS;
  }

  /** Which datasources the caller may administer is checked later. */
  admin(authorization: string | undefined): Caller {
    if (this.guardsAdmin) return this.identify(authorization);
    throw new OutriggerError(
      'not_found',
      'The admin routes are off. Set OUTRIGGER_ADMIN_TOKEN to turn them on.',
    );
  }

  private identify(authorization = ''): Caller {
    const secret = BEARER.exec(authorization)?.[1];
    if (secret === undefined)
      throw new OutriggerError('unauthenticated', 'Send a token as "Authorization: Bearer <token>".');
    const presented = digestOf(secret);
    let found: Caller | undefined;
    // Every token is compared, so that the time taken tells nothing.
    for (const { digest, caller } of this.known) if (timingSafeEqual(digest, presented)) found ??= caller;
    if (!found) throw new OutriggerError('unauthenticated', 'The token is not valid.');
    return found;
  }

  private adopt({ tokens }: AuthSettings): void {
    const scopes = tokens.flatMap((token) => Object.values(token.scopes).flat());
    this.guardsSql = scopes.some((scope) => scope !== 'admin');
    this.guardsAdmin = scopes.includes('admin');
    this.known = tokens.flatMap(({ secrets, ...caller }: TokenSettings) =>
      secrets.map((secret) => ({ digest: digestOf(secret), caller })),
    );
  }
}

function digestOf(secret: string): Buffer {
  return hash('sha256', secret, 'buffer');
}
