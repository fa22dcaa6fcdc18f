import { assert } from '../assert.js';
import { BLOCK_WORDS_MIN, classOf, SIZE_CLASSES, wordsOfClass } from './size-classes.js';

// A block's first word is its size in words, shifted over these two flags.
const FREE = 1;
const AFTER_FREE = 2;
// A free block links to the others of its class, and repeats its size in its last word.
const NEXT = 1;
const PREVIOUS = 2;
const FIRST_BLOCK = 2;

export function blockWords(words: Int32Array, block: number): number {
  return words[block] >>> 2;
}

/** Allocates in constant time from a free list for each size class, and merges free neighbours. Shard only. */
export class Heap {
  usedWords = 0;
  /** Nothing from here on is in use. */
  private top = FIRST_BLOCK;
  private readonly lists = new Int32Array(SIZE_CLASSES);
  /** One bit for each list that is not empty. */
  private readonly filled = new Int32Array(SIZE_CLASSES / 32);

  constructor(private readonly words: Int32Array) {}

  /** Returns 0 if there is no room. */
  allocate(sizeClass: number): number {
    const words = this.words;
    let size = wordsOfClass(sizeClass);
    let block = this.firstFreeFrom(sizeClass);
    if (block === 0) {
      if (this.top + size > words.length) return 0;
      block = this.top;
      this.top += size;
    } else {
      const found = blockWords(words, block);
      this.unlink(block, found);
      if (found - size >= BLOCK_WORDS_MIN) {
        this.link(block + size, found - size);
      } else {
        size = found;
        words[block + size] &= ~AFTER_FREE;
      }
    }
    words[block] = size << 2;
    this.usedWords += size;
    return block;
  }

  free(block: number): void {
    const words = this.words;
    assert((words[block] & FREE) === 0, 'a block is freed once');
    let size = blockWords(words, block);
    this.usedWords -= size;
    if ((words[block] & AFTER_FREE) !== 0) {
      const before = words[block - 1];
      block -= before;
      size += before;
      this.unlink(block, before);
    }
    if (block + size === this.top) {
      this.top = block;
      return;
    }
    if ((words[block + size] & FREE) !== 0) {
      const after = blockWords(words, block + size);
      this.unlink(block + size, after);
      size += after;
    }
    this.link(block, size);
    words[block + size] |= AFTER_FREE;
  }

  private firstFreeFrom(sizeClass: number): number {
    let mask = -1 << (sizeClass & 31);
    for (let i = sizeClass >> 5; i < this.filled.length; i++) {
      const bits = this.filled[i] & mask;
      if (bits !== 0) return this.lists[i * 32 + 31 - Math.clz32(bits & -bits)];
      mask = -1;
    }
    return 0;
  }

  private link(block: number, size: number): void {
    const words = this.words;
    const sizeClass = classOf(size);
    const next = this.lists[sizeClass];
    words[block] = (size << 2) | FREE;
    words[block + NEXT] = next;
    words[block + PREVIOUS] = 0;
    words[block + size - 1] = size;
    if (next !== 0) words[next + PREVIOUS] = block;
    this.lists[sizeClass] = block;
    this.filled[sizeClass >> 5] |= 1 << (sizeClass & 31);
  }

  private unlink(block: number, size: number): void {
    const words = this.words;
    const next = words[block + NEXT];
    const previous = words[block + PREVIOUS];
    if (next !== 0) words[next + PREVIOUS] = previous;
    if (previous !== 0) {
      words[previous + NEXT] = next;
      return;
    }
    const sizeClass = classOf(size);
    this.lists[sizeClass] = next;
    if (next === 0) this.filled[sizeClass >> 5] &= ~(1 << (sizeClass & 31));
  }
}
