import { Memory, NO_VALUE, packBytes, unpackBytes, unpackBytesAgain, wordsFor } from '../wire/frame.js';
import { blockWords } from './heap.js';
import type { Key } from './key.js';
import { Block, IndexAt, Lock, RSN_COUNT_HIGH, Slot, type TableMemory } from './layout.js';
import { storeInOrder } from './ordering.js';
import { classOf, SPARE_CLASSES, wordsOfClass } from './size-classes.js';

/** A chain that the shard is rearranging can lead a reader astray, so a reader gives up after this many slots. */
const CHAIN_STEPS_MAX = 64;
const READ_ATTEMPTS_MAX = 3;
const UNCHECKED_LENGTH_MAX = 256;
/** Marks a spare that is being swapped, so that the shard does not refill its place. */
const SPARE_IN_USE = -1;

// V8 checks at each call that a function declaration has not been replaced. It does not for a constant.
const copyLongs = (from: BigInt64Array, fromAt: number, to: BigInt64Array, toAt: number, count: number): void => {
  for (let i = 0; i < count; i++) to[(toAt + i) | 0] = from[(fromAt + i) | 0];
};

/**
 * What any thread may do to a table: look up, read, lock by compare-and-swap, and replace a value that it has locked.
 * While the shard changes the table, a look-up may miss. A miss only sends the caller to the shard.
 */
export class TableView {
  readonly index: Int32Array;
  readonly heap: Memory;
  /** Blocks start at even words, so their bytes can be copied through this. */
  private readonly heapLongs: BigInt64Array;
  // What `classify` was last called with, and found. Most stores are like the one before.
  private lastBlockWords = 0;
  private lastLength = 0;
  private lastClass = -1;

  constructor(memory: TableMemory) {
    this.index = new Int32Array(memory.index);
    this.heap = new Memory(memory.heap);
    this.heapLongs = new BigInt64Array(memory.heap);
  }

  /** Linear hashing: the table grows a bucket at a time, so no request waits for a rehash. */
  protected bucketOf(hash: number): number {
    const count = this.index[IndexAt.bucketCount];
    const mask = -1 >>> Math.clz32(count);
    const bucket = hash & mask;
    // A bucket that is yet to be split off loses its top bit. A branch here would be mispredicted at random.
    return IndexAt.buckets + (bucket & (mask >> ((count - 1 - bucket) >>> 31)));
  }

  find(key: Key): number {
    const index = this.index;
    let slot = index[this.bucketOf(key.hash)];
    for (let steps = 0; slot !== 0 && steps < CHAIN_STEPS_MAX; steps++) {
      if (index[slot + Slot.hash] === key.hash && this.hasKey(slot, key)) return slot;
      slot = index[slot + Slot.chain];
    }
    return 0;
  }

  /** As `find`, but it takes the end of a chain on its hash alone. `confirm` does the comparison that counts. */
  findLikely(key: Key): number {
    const index = this.index;
    let slot = index[this.bucketOf(key.hash)];
    for (let steps = 0; slot !== 0 && steps < CHAIN_STEPS_MAX; steps++) {
      const next = index[slot + Slot.chain];
      if (index[slot + Slot.hash] === key.hash && (next === 0 || this.hasKey(slot, key) === true)) return slot;
      slot = next;
    }
    return 0;
  }

  looksFree(slot: number): boolean {
    return (this.index[slot + Slot.lock] & ~Lock.watched) === 0;
  }

  protected hasKey(slot: number, key: Key): boolean {
    const heap = this.heap.words;
    const block = this.index[slot + Slot.keyBlock];
    if (heap[block + Block.length] !== key.length) return false;
    const words = key.memory.words;
    const at = (block + Block.bytes) | 0;
    let i = (key.length - 1) >> 2;
    for (; i > 0; i = (i - 2) | 0) {
      if (heap[(at + i) | 0] !== words[i] || heap[(at + i - 1) | 0] !== words[(i - 1) | 0]) return false;
    }
    return i < 0 || heap[at] === words[0];
  }

  /**
   * Locks a slot that a look-up returned, if the record is owned, free and wanted by nobody. Unless `confirm` then
   * holds, the caller must unlock.
   */
  tryLock(slot: number, session: number): boolean {
    const free = this.index[slot + Slot.lock] & Lock.watched;
    return Atomics.compareExchange(this.index, slot + Slot.lock, free, free | session) === free;
  }

  /** Checks that the slot was not reused between the look-up and the lock, and gives the grant its fence (invariant R3). */
  confirm(slot: number, key: Key): boolean {
    if (this.hasKey(slot, key) === false) return false;
    const index = this.index;
    if (index[slot + Slot.rsnCount] >= RSN_COUNT_HIGH) return false;
    this.raiseRsn(slot);
    return true;
  }

  raiseRsn(slot: number): void {
    const index = this.index;
    const generation = index[IndexAt.generation];
    if (index[slot + Slot.rsnGeneration] >= generation) {
      index[slot + Slot.rsnCount]++;
    } else {
      index[slot + Slot.rsnGeneration] = generation;
      index[slot + Slot.rsnCount] = 1;
    }
  }

  /** Returns whether the shard must be told. */
  unlock(slot: number): boolean {
    return (Atomics.and(this.index, slot + Slot.lock, ~Lock.holder) & Lock.queued) !== 0;
  }

  /** Returns once every other thread can see what this one has stored. */
  drainStores(slot: number): void {
    Atomics.or(this.index, slot + Slot.lock, 0);
  }

  /** For the holder. */
  valueLength(slot: number): number {
    const block = this.index[slot + Slot.valueBlock];
    return block === 0 ? NO_VALUE : this.heap.words[block + Block.length];
  }

  /** For the holder. `length` is the `valueLength`. */
  copyValue(slot: number, length: number, target: Uint8Array): void {
    unpackBytesAgain(this.heap, this.index[slot + Slot.valueBlock] + Block.bytes, length, target);
  }

  /** As `copyValue`, eight bytes at a time. Returns the length, or -1 unless the value fills `target` exactly. */
  tryCopyLongs(slot: number, target: BigInt64Array): number {
    const block = this.index[slot + Slot.valueBlock];
    const length = target.length << 3;
    if (block === 0 || this.heap.words[block + Block.length] !== length) return -1;
    copyLongs(this.heapLongs, (block + Block.bytes) >> 1, target, 0, length >> 3);
    return length;
  }

  /** For the holder: a copy to keep, in `spare` if that has the right length. */
  heldValue(slot: number, spare?: Uint8Array): Uint8Array | undefined {
    const length = this.valueLength(slot);
    if (length === NO_VALUE) return undefined;
    const value = spare?.length === length ? spare : new Uint8Array(length);
    unpackBytes(this.heap, this.index[slot + Slot.valueBlock] + Block.bytes, length, value);
    return value;
  }

  /** The last stored value of a record that can be read on this node, without the lock. Null sends the caller to the shard. */
  tryRead(key: Key): Uint8Array | undefined | null {
    const index = this.index;
    for (let attempt = 0; attempt < READ_ATTEMPTS_MAX; attempt++) {
      const slot = this.find(key);
      if (slot === 0) return null;
      const sequence = Atomics.load(index, slot + Slot.sequence);
      const flags = Atomics.load(index, slot + Slot.lock);
      if (
        ((flags & (Lock.away | Lock.spilled | Lock.unbacked)) !== 0 && (flags & Lock.borrowed) === 0) ||
        !this.hasKey(slot, key)
      )
        return null;
      const block = Atomics.load(index, slot + Slot.valueBlock);
      const length = block === 0 ? NO_VALUE : this.heap.words[block + Block.length];
      // The length of a block that was reused is rubbish, and must not size a large allocation.
      if (length >>> 0 > UNCHECKED_LENGTH_MAX && !this.isUnchanged(slot, sequence)) continue;
      if (length === NO_VALUE) return undefined;
      const value = new Uint8Array(length);
      unpackBytes(this.heap, block + Block.bytes, length, value);
      if (this.isUnchanged(slot, sequence)) return value;
    }
    return null;
  }

  /** A read-modify-write, since a plain load would not keep the reads before it in place on a weakly ordered CPU. */
  protected isUnchanged(slot: number, sequence: number): boolean {
    return Atomics.compareExchange(this.index, slot + Slot.sequence, sequence, sequence) === sequence;
  }

  /**
   * Fills one of the holder's spare blocks and swaps it for the record's, which becomes the spare. One word publishes
   * the value, so a thread that dies here leaves the old value or the new. False sends the caller to the shard.
   * The store is done once `unlock` or `drainStores` has followed.
   */
  tryStore(slot: number, spares: Int32Array, value: Uint8Array, length: number): boolean {
    const sizeClass = this.spareClassFor(slot, length);
    const spare = sizeClass < 0 ? 0 : spares[sizeClass];
    if (spare <= 0) return false;
    this.heap.words[spare + Block.length] = length;
    packBytes(value, length, this.heap, spare + Block.bytes);
    this.swap(slot, spares, sizeClass, spare);
    return true;
  }

  /** As `tryStore`, eight bytes at a time. */
  tryStoreLongs(slot: number, spares: Int32Array, value: BigInt64Array): boolean {
    const count = value.length | 0;
    const sizeClass = this.spareClassFor(slot, count << 3);
    const spare = sizeClass < 0 ? 0 : spares[sizeClass];
    if (spare <= 0) return false;
    this.heap.words[spare + Block.length] = count << 3;
    copyLongs(value, 0, this.heapLongs, (spare + Block.bytes) >> 1, count);
    this.swap(slot, spares, sizeClass, spare);
    return true;
  }

  /** The class of the record's block, or -1 if the store is the shard's to do. */
  private spareClassFor(slot: number, length: number): number {
    const index = this.index;
    const old = index[slot + Slot.valueBlock];
    if (old === 0 || (index[slot + Slot.lock] & (Lock.writesViaShard | Lock.watched | Lock.replicated)) !== 0)
      return -1;
    const size = blockWords(this.heap.words, old);
    if (size !== this.lastBlockWords || length !== this.lastLength) this.classify(size, length);
    return this.lastClass;
  }

  private classify(size: number, length: number): void {
    const sizeClass = classOf(size);
    const room = wordsOfClass(sizeClass) - Block.bytes;
    const needed = wordsFor(length);
    this.lastBlockWords = size;
    this.lastLength = length;
    this.lastClass = sizeClass >= SPARE_CLASSES || needed > room || needed * 2 + 16 < room ? -1 : sizeClass;
  }

  private swap(slot: number, spares: Int32Array, sizeClass: number, spare: number): void {
    const index = this.index;
    const old = index[slot + Slot.valueBlock];
    spares[sizeClass] = SPARE_IN_USE;
    storeInOrder(index, slot + Slot.valueBlock, spare);
    storeInOrder(index, slot + Slot.sequence, index[slot + Slot.sequence] + 1);
    spares[sizeClass] = old;
  }
}
