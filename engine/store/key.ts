import { createHash } from 'node:crypto';
import {
  copyWords,
  DATABASE_ID_BYTES,
  FRAME_KEY_BYTES_MAX,
  Memory,
  packBytes,
  Slice,
  wordsFor,
} from '../wire/frame.js';

const KEY_WORDS_MAX = wordsFor(FRAME_KEY_BYTES_MAX);

/** Two words taken from a digest of the name, so that nodes need not agree on a numbering. */
export type DatabaseId = readonly [number, number];

/** A bit of an id's first word. A lost record of such a database is rebuilt from pieces or vanishes; it never falls back. */
export const NEVER_FALLS_BACK = 1;

/** The id of a database whose records may fall back. */
export function digestOfName(name: string): DatabaseId {
  const digest = createHash('sha256').update(name).digest();
  return [digest.readInt32LE(0) & ~NEVER_FALLS_BACK, digest.readInt32LE(4)];
}

export function neverFallsBack(key: Slice): boolean {
  return (key.memory.words[key.at] & NEVER_FALLS_BACK) !== 0;
}

/** A database's id followed by a caller's key, with its hashes. Each thread reuses a few of these. */
export class Key extends Slice {
  /** Places the key in this node's table. It is keyed with the node's secret, so chosen keys cannot pile up. */
  hash = 0;
  /**
   * The same on every node, and so part of the peer protocol. There are 4,096: at least the product of any two shard
   * counts, so that every pair of shards that can share a partition does.
   */
  partition = 0;

  private readonly factors: Int32Array;

  constructor(secret0: number, secret1: number) {
    super();
    this.memory = Memory.ofWords(KEY_WORDS_MAX);
    this.factors = factorsFor(secret0, secret1);
  }

  compose(database: DatabaseId, key: Uint8Array): this {
    const words = this.memory.words;
    words[0] = database[0];
    words[1] = database[1];
    packBytes(key, key.length, this.memory, DATABASE_ID_BYTES / 4);
    this.length = DATABASE_ID_BYTES + key.length;
    this.digest();
    return this;
  }

  load(key: Slice): this {
    const words = this.memory.words;
    const count = wordsFor(key.length);
    copyWords(key.memory.words, key.at, words, 0, count);
    // A sender's padding must not make one key into two.
    if ((key.length & 3) !== 0) words[count - 1] &= (1 << ((key.length & 3) * 8)) - 1;
    this.length = key.length;
    this.digest();
    return this;
  }

  /**
   * One pass feeds both hashes. The keyed one multiplies each half word by a secret factor of its own and adds the
   * products up. That is a universal family: no choice of keys collides more often than by chance in 17 bits.
   */
  private digest(): void {
    const { factors } = this;
    const words = this.memory.words;
    const count = wordsFor(this.length);
    let mix = this.length;
    let sum = Math.imul(mix + 1, factors[2 * KEY_WORDS_MAX]);
    for (let i = 0; i < count; i++) {
      const word = words[i];
      sum = (sum + Math.imul(word & 0xffff, factors[2 * i]) + Math.imul(word >>> 16, factors[2 * i + 1])) | 0;
      mix = Math.imul(mix ^ word, 0x9e3779b1);
      mix ^= mix >>> 15;
    }
    this.hash = avalanche(sum);
    this.partition = Math.imul(mix, 0x85ebca6b) >>> 20;
  }
}

function avalanche(word: number): number {
  word = Math.imul(word ^ (word >>> 16), 0x7feb352d);
  word = Math.imul(word ^ (word >>> 15), 0x846ca68b);
  return word ^ (word >>> 16);
}

/** A thread deals with one node, as a rule, so its keys share the factors. */
let lastFactors: { secret: string; factors: Int32Array } | undefined;

function factorsFor(secret0: number, secret1: number): Int32Array {
  const secret = `${secret0} ${secret1}`;
  if (lastFactors?.secret === secret) return lastFactors.factors;
  const factors = new Int32Array(2 * KEY_WORDS_MAX + 1);
  new Uint8Array(factors.buffer).set(
    createHash('shake256', { outputLength: factors.byteLength }).update(secret).digest(),
  );
  lastFactors = { secret, factors };
  return factors;
}
