// The keys and values of the service rows: strings, and the same for mainz and its peer.
import { KEY_BYTES, type Records, VALUE_BYTES } from './systems.js';

const PREFIX_LENGTH = 4;

const prefixes = new Map<string, string>();
const knownKeys = new Map<string, string[]>();
let newKeyCount = 0;

/** Redis has one space of keys, so this keeps databases apart. It holds within one thread. */
export function prefixOf(database: string): string {
  const prefix = prefixes.get(database) ?? `${String(prefixes.size).padStart(PREFIX_LENGTH - 1, '0')}:`;
  prefixes.set(database, prefix);
  return prefix;
}

function keyOf(prefix: string, index: number): string {
  return prefix + String(index).padStart(KEY_BYTES - PREFIX_LENGTH, '0');
}

export function keysOf({ database, keys }: Records): string[] {
  const known = knownKeys.get(database) ?? [];
  knownKeys.set(database, known);
  while (known.length < keys) known.push(keyOf(prefixOf(database), known.length));
  return known.slice(0, keys);
}

/** This thread never gives it out again. */
export function newKey(prefix: string): string {
  return keyOf(prefix, newKeyCount++);
}

export function valueOf(counter: number, bytes = VALUE_BYTES): string {
  return String(counter).padEnd(bytes);
}

/** Unlike `Number`, it does not scan the padding, and takes no missing record for 0. */
export function counterIn(value: string | null): number {
  return parseInt(value ?? '');
}
