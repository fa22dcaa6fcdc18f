import { type ErrorCode, toPlainError } from '../../api/errors.js';
import type { HttpReply } from './transport.js';

const STATUSES: Record<ErrorCode, number> = {
  BUSY: 409,
  TIMEOUT: 504,
  LOCK_LOST: 503,
  UNAVAILABLE: 503,
  CONDITION_FAILED: 412,
  TOO_LARGE: 413,
  FULL: 507,
  UNAUTHORIZED: 401,
  INVALID: 400,
  CLOSED: 503,
};

export const NO_CONTENT: HttpReply = { status: 204, headers: {}, body: '' };

export function contentReply(status: number, type: string, body: Uint8Array | string): HttpReply {
  const headers = {
    'content-type': type,
    'x-content-type-options': 'nosniff',
    'cache-control': 'no-store',
    'cross-origin-resource-policy': 'same-origin',
  };
  return { status, headers, body };
}

export function jsonReply(status: number, value: unknown): HttpReply {
  return contentReply(status, 'application/json', `${JSON.stringify(value)}\n`);
}

export function errorReply(error: unknown): HttpReply {
  const plain = toPlainError(error);
  const reply = jsonReply(STATUSES[plain.code], plain);
  if (plain.code === 'UNAUTHORIZED') reply.headers['www-authenticate'] = 'Bearer';
  return reply;
}
