import { createHash } from 'node:crypto';
import type { DatabaseId } from '../../engine/store/key.js';

export function databaseId(name: string): DatabaseId {
  const digest = createHash('sha256').update(name).digest();
  return [digest.readInt32LE(0), digest.readInt32LE(4)];
}
