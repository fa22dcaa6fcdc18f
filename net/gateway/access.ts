import { createHash, timingSafeEqual } from 'node:crypto';
import { MainzError } from '../../api/errors.js';
import { encodeSecret } from './protocol.js';
import type { HttpHead } from './transport.js';

function digest(text: string): Buffer {
  return createHash('sha256').update(text).digest();
}

/** Who may use the gateway. */
export class Access {
  /** Digests have one length, so a comparison does not even give away that of the secret. */
  private readonly accepted: Buffer[] | undefined;

  constructor(secret: string | undefined) {
    this.accepted = secret === undefined ? undefined : [digest(secret), digest(encodeSecret(secret))];
  }

  /** Throws unless the request is allowed. */
  check({ headers }: HttpHead): void {
    const { origin, host, authorization = '' } = headers;
    if (origin !== undefined && origin.replace(/^https?:\/\//, '') !== host) {
      throw new MainzError('UNAUTHORIZED', 'a web page of another origin may not use the gateway');
    }
    if (this.accepted === undefined) return;
    const token = /^bearer +(.*)$/i.exec(authorization)?.[1];
    if (token === undefined) {
      throw new MainzError(
        'UNAUTHORIZED',
        'the gateway needs its secret; over HTTP, as "Authorization: Bearer SECRET"',
      );
    }
    const offered = digest(token);
    if (!this.accepted.map((known) => timingSafeEqual(known, offered)).includes(true)) {
      throw new MainzError('UNAUTHORIZED', 'the secret is wrong');
    }
  }
}
