import { createHash } from 'node:crypto';
import { ESCAPED_PREFIX, REPLICATED_PREFIX } from '../../api/replication.js';
import { copyWords, DATABASE_ID_BYTES, FRAME_KEY_BYTES_MAX, Memory, Slice, wordsFor } from '../wire/frame.js';

const KEY_WORDS_MAX = wordsFor(FRAME_KEY_BYTES_MAX);

/** Two words taken from a digest of the name, so that nodes need not agree on a numbering. */
export type DatabaseId = readonly [number, number];

/** A bit of an id's first word. A lost record of such a database is rebuilt from pieces or vanishes; it never falls back. */
export const NEVER_FALLS_BACK = 1;

/** The lowest byte of a replicated database's id. It is odd, so no volatile database has it. */
const REPLICATED = 0xff;

/** The id of a volatile database whose records may fall back, or of a replicated one. */
export function digestOfName(name: string): DatabaseId {
  const text = name.startsWith(ESCAPED_PREFIX) ? name.slice(1) : name;
  const digest = createHash('sha256').update(text).digest();
  const first = digest.readInt32LE(0);
  return [name.startsWith(REPLICATED_PREFIX) ? first | REPLICATED : first & ~NEVER_FALLS_BACK, digest.readInt32LE(4)];
}

export function isReplicated(key: Slice): boolean {
  return (key.memory.words[key.at] & REPLICATED) === REPLICATED;
}

export function neverFallsBack(key: Slice): boolean {
  return (key.memory.words[key.at] & NEVER_FALLS_BACK) !== 0 && !isReplicated(key);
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
  // What `begin` was last called with, and worked out.
  private database: DatabaseId | undefined = undefined;
  private keyLength = 0;
  private firstMix = 0;
  private firstSum = 0;

  constructor(secret0: number, secret1: number) {
    super();
    this.memory = Memory.ofWords(KEY_WORDS_MAX);
    this.factors = factorsFor(secret0, secret1);
  }

  /** Packs and hashes in one pass, with the same results as `load`. */
  compose(database: DatabaseId, key: Uint8Array): this {
    const { factors } = this;
    const words = this.memory.words;
    const keyLength = key.length | 0;
    if (database !== this.database || keyLength !== this.keyLength) this.begin(database, keyLength);
    let mix = this.firstMix;
    let sum = this.firstSum;
    let at = 2;
    for (let i = 3; i < keyLength; i = (i + 4) | 0) {
      const high = (key[i] << 8) | key[(i - 1) | 0];
      const low = (key[(i - 2) | 0] << 8) | key[(i - 3) | 0];
      const word = (high << 16) | low;
      words[at] = word;
      sum = (sum + Math.imul(high, factors[(at << 1) | 1])) | 0;
      sum = (sum + Math.imul(low, factors[at << 1])) | 0;
      mix = mixed(mix, word);
      at = (at + 1) | 0;
    }
    if ((keyLength & 3) !== 0) return this.finishWithin(key, at, sum, mix);
    return this.finish(sum, mix);
  }

  /** The start of both hashes depends only on what the next key is likely to have in common with this one. */
  private begin(database: DatabaseId, keyLength: number): void {
    const { factors } = this;
    const first = database[0];
    const second = database[1];
    this.database = database;
    this.keyLength = keyLength;
    this.length = DATABASE_ID_BYTES + keyLength;
    this.memory.words[0] = first;
    this.memory.words[1] = second;
    this.firstMix = mixed(mixed(this.length, first), second);
    this.firstSum = weighed(weighed(weightOfLength(factors, this.length), factors, 0, first), factors, 1, second);
  }

  /** For a key that ends within word `at`. */
  private finishWithin(key: Uint8Array, at: number, sum: number, mix: number): this {
    let word = 0;
    for (let i = key.length - 1; i >= (key.length & ~3); i--) word = (word << 8) | key[i];
    this.memory.words[at] = word;
    return this.finish(weighed(sum, this.factors, at, word), mixed(mix, word));
  }

  load(key: Slice): this {
    const words = this.memory.words;
    const count = wordsFor(key.length);
    copyWords(key.memory.words, key.at, words, 0, count);
    // A sender's padding must not make one key into two.
    if ((key.length & 3) !== 0) words[count - 1] &= (1 << ((key.length & 3) * 8)) - 1;
    this.length = key.length;
    this.database = undefined;
    return this.digest();
  }

  /**
   * One pass feeds both hashes. The keyed one multiplies each half word by a secret factor of its own and adds the
   * products up. That is a universal family: no choice of keys collides more often than by chance in 17 bits.
   */
  private digest(): this {
    const { factors } = this;
    const words = this.memory.words;
    const count = wordsFor(this.length);
    let mix = this.length;
    let sum = weightOfLength(factors, mix);
    for (let i = 0; i < count; i++) {
      const word = words[i];
      sum = weighed(sum, factors, i, word);
      mix = mixed(mix, word);
    }
    return this.finish(sum, mix);
  }

  private finish(sum: number, mix: number): this {
    sum = Math.imul(sum ^ (sum >>> 16), 0x7feb352d);
    sum = Math.imul(sum ^ (sum >>> 15), 0x846ca68b);
    this.hash = sum ^ (sum >>> 16);
    this.partition = Math.imul(mix, 0x85ebca6b) >>> 20;
    return this;
  }
}

function weightOfLength(factors: Int32Array, length: number): number {
  return Math.imul(length + 1, factors[2 * KEY_WORDS_MAX]);
}

function weighed(sum: number, factors: Int32Array, at: number, word: number): number {
  return (sum + ((Math.imul(word & 0xffff, factors[2 * at]) + Math.imul(word >>> 16, factors[2 * at + 1])) | 0)) | 0;
}

function mixed(mix: number, word: number): number {
  const product = Math.imul(mix ^ word, 0x9e3779b1);
  return product ^ (product >>> 15);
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
