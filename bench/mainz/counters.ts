// The same keys and values as in ctdb-load.c.
import { KEY_BYTES, VALUE_BYTES } from '../systems.js';

/** A device and an inode, 64 bits each. */
export const INODE_OFFSET = 8;

export function keyOf(index: number): Buffer {
  const key = Buffer.alloc(KEY_BYTES);
  key[0] = 1;
  key.writeUInt32LE(index, INODE_OFFSET);
  return key;
}

export function keysUpTo(count: number): Buffer[] {
  return Array.from({ length: count }, (_, index) => keyOf(index));
}

export function counterOf(value: Uint8Array | undefined): number {
  return value === undefined ? 0 : (value[0] | (value[1] << 8) | (value[2] << 16) | (value[3] << 24)) >>> 0;
}

/** A new value whose counter is higher by 1. */
export function incremented(value: Uint8Array | undefined): Uint8Array {
  const next = new Uint8Array(VALUE_BYTES);
  if (value !== undefined) next.set(value);
  for (let at = 0; at < 4 && ++next[at] === 256;) at++;
  return next;
}
