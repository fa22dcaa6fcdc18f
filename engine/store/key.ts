import {
  copyWords,
  DATABASE_ID_BYTES,
  FRAME_KEY_BYTES_MAX,
  Memory,
  packBytes,
  Slice,
  wordsFor,
} from '../wire/frame.js';

/** At least the product of any two shard counts, so that every pair of shards that can share a partition does. */
export const PARTITIONS = 4096;

/** Two words taken from a digest of the name, so that nodes need not agree on a numbering. */
export type DatabaseId = readonly [number, number];

/** A database's id followed by a caller's key, with its hashes. Each thread reuses a few of these. */
export class Key extends Slice {
  /** Places the key in this node's table. It is keyed with the node's secret, so chosen keys cannot pile up. */
  hash = 0;
  /** The same on every node, and so part of the peer protocol. */
  partition = 0;

  constructor(
    private readonly secret0: number,
    private readonly secret1: number,
  ) {
    super();
    this.memory = Memory.ofWords(wordsFor(FRAME_KEY_BYTES_MAX));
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

  /** One pass feeds both hashes: HalfSipHash-1-3 rounds over the words and the length, and a multiplicative mix. */
  private digest(): void {
    const words = this.memory.words;
    const count = wordsFor(this.length);
    let mix = this.length;
    let v0 = this.secret0;
    let v1 = this.secret1;
    let v2 = v0 ^ 0x6c796765;
    let v3 = v1 ^ 0x74656462;
    for (let i = 0; i < count + 4; i++) {
      let word = 0;
      if (i < count) {
        word = words[i];
        mix = Math.imul(mix ^ word, 0x9e3779b1);
        mix ^= mix >>> 15;
      } else if (i === count) word = this.length;
      else if (i === count + 1) v2 ^= 0xff;
      v3 ^= word;
      v0 = (v0 + v1) | 0;
      v1 = ((v1 << 5) | (v1 >>> 27)) ^ v0;
      v0 = (v0 << 16) | (v0 >>> 16);
      v2 = (v2 + v3) | 0;
      v3 = ((v3 << 8) | (v3 >>> 24)) ^ v2;
      v0 = (v0 + v3) | 0;
      v3 = ((v3 << 7) | (v3 >>> 25)) ^ v0;
      v2 = (v2 + v1) | 0;
      v1 = ((v1 << 13) | (v1 >>> 19)) ^ v2;
      v2 = (v2 << 16) | (v2 >>> 16);
      v0 ^= word;
    }
    this.hash = v1 ^ v3;
    this.partition = Math.imul(mix, 0x85ebca6b) >>> 20;
  }
}
