import { createHash } from 'node:crypto';
import { FILES_DATABASE } from '../../engine/files/requests.js';
import { type DatabaseId, NEVER_FALLS_BACK } from '../../engine/store/key.js';

export function databaseId(name: string): DatabaseId {
  const digest = createHash('sha256').update(name).digest();
  return [
    (digest.readInt32LE(0) & ~NEVER_FALLS_BACK) | (name === FILES_DATABASE ? NEVER_FALLS_BACK : 0),
    digest.readInt32LE(4),
  ];
}
