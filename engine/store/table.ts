import { copyWords, Memory, NO_SLICE, NO_VALUE, Slice, wordsFor } from '../wire/frame.js';
import { blockWords, Heap } from './heap.js';
import type { Key } from './key.js';
import { Block, BUCKETS_PER_SLOT, IndexAt, Lock, Slot, type TableMemory } from './layout.js';
import { classFor, classOf, SPARE_CLASSES, wordsOfClass } from './size-classes.js';
import { TableView } from './table-view.js';

const FIRST_BUCKET_COUNT = 16;
const ENTRY_WORDS = Slot.words + BUCKETS_PER_SLOT;
/** The bounds of the room that `insertPastLimit` gives, which is a quarter of the headroom. */
const CONCESSION_WORDS_MIN = 16 * 1024;
const CONCESSION_WORDS_MAX = 8 * 1024 * 1024;

/** The shard's side of its table. Only it inserts, grows and frees. `force` lets a call use the headroom past the limit. */
export class Table extends TableView {
  readonly firstSlot: number;
  /** No slot from here on has been used. */
  slotsEnd: number;
  entryCount = 0;
  private freeSlots = 0;
  private readonly blocks: Heap;
  private readonly limitWords: number;
  /** A quarter of the headroom. No forced value gets it, since a recovery cannot do without its keys. */
  private readonly keysOnlyWords: number;
  /** How far recoveries and handovers have taken the usage. */
  private forcedWords = 0;
  private readonly spills = new Map<number, Slice>();
  private readonly keySlice = new Slice();
  private readonly valueSlice = new Slice();
  private readonly snapshotMemory = Memory.ofWords(wordsOfClass(SPARE_CLASSES));

  constructor(memory: TableMemory) {
    super(memory);
    this.firstSlot = memory.slotsAt;
    this.slotsEnd = memory.slotsAt;
    this.blocks = new Heap(this.heap.words);
    this.limitWords = memory.limitBytes >>> 2;
    this.keysOnlyWords = (this.heap.words.length - this.limitWords) >>> 2;
    this.index[IndexAt.bucketCount] = FIRST_BUCKET_COUNT;
  }

  get usedBytes(): number {
    return this.usedWords * 4;
  }

  isFullerThan(fraction: number): boolean {
    return this.usedWords > this.limitWords * fraction;
  }

  get hasSpills(): boolean {
    return this.spills.size > 0;
  }

  private get usedWords(): number {
    return this.blocks.usedWords + this.entryCount * ENTRY_WORDS;
  }

  /** The shard's look-up never misses. */
  override find(key: Key): number {
    const index = this.index;
    let slot = index[this.bucketOf(key.hash)];
    while (slot !== 0 && !(index[slot + Slot.hash] === key.hash && this.hasKey(slot, key)))
      slot = index[slot + Slot.chain];
    return slot;
  }

  /** A new slot holds no copy and is `Lock.away`. Returns 0 if there is no room. */
  findOrInsert(key: Key, force: boolean): number {
    const found = this.find(key);
    if (found !== 0) return found;
    const slot = this.insert(key, force ? -Infinity : ENTRY_WORDS);
    if (force) this.forcedWords = this.usedWords;
    return slot;
  }

  /** Returns 0 if the key has a slot, or if there is no room. */
  insertIfAbsent(key: Key): number {
    return this.find(key) === 0 ? this.insert(key, ENTRY_WORDS) : 0;
  }

  /** For a key that has no slot, and will soon give it back. It works in a table that a handover has overfilled too. */
  insertPastLimit(key: Key, extraBytes: number): number {
    this.forcedWords = Math.min(this.forcedWords, this.usedWords);
    const concessionWords = Math.max(CONCESSION_WORDS_MIN, Math.min(this.keysOnlyWords, CONCESSION_WORDS_MAX));
    const overfilledWords = Math.max(0, this.forcedWords - this.limitWords);
    return this.insert(key, ENTRY_WORDS - overfilledWords - concessionWords - (extraBytes >>> 2));
  }

  private insert(key: Key, otherWords: number): number {
    const index = this.index;
    if (this.freeSlots === 0 && this.slotsEnd === index.length) return 0;
    const block = this.newBlock(key, otherWords);
    if (block === 0) return 0;
    let slot = this.freeSlots;
    if (slot !== 0) {
      this.freeSlots = index[slot + Slot.chain];
    } else {
      slot = this.slotsEnd;
      this.slotsEnd += Slot.words;
    }
    const bucket = this.bucketOf(key.hash);
    index[slot + Slot.lock] = Lock.away;
    index[slot + Slot.hash] = key.hash;
    index[slot + Slot.keyBlock] = block;
    index[slot + Slot.partition] = key.partition;
    index[slot + Slot.chain] = index[bucket];
    Atomics.store(index, bucket, slot);
    for (this.entryCount++; index[IndexAt.bucketCount] < this.entryCount * BUCKETS_PER_SLOT;) this.splitBucket();
    return slot;
  }

  private splitBucket(): void {
    const index = this.index;
    const added = index[IndexAt.bucketCount];
    const bit = 1 << (31 - Math.clz32(added));
    let stayLink = IndexAt.buckets + added - bit;
    let moveLink = IndexAt.buckets + added;
    for (let slot = index[stayLink]; slot !== 0; slot = index[slot + Slot.chain]) {
      if ((index[slot + Slot.hash] & bit) === 0) {
        index[stayLink] = slot;
        stayLink = slot + Slot.chain;
      } else {
        index[moveLink] = slot;
        moveLink = slot + Slot.chain;
      }
    }
    index[stayLink] = 0;
    index[moveLink] = 0;
    index[IndexAt.bucketCount] = added + 1;
  }

  /** Whether a slot below `slotsEnd` belongs to a key. */
  isLive(slot: number): boolean {
    return this.index[slot + Slot.keyBlock] !== 0 && !this.has(slot, Lock.orphaned);
  }

  /** Frees a slot that no thread holds. */
  remove(slot: number): void {
    const index = this.index;
    if (!this.has(slot, Lock.orphaned)) this.unchain(slot);
    if (index[slot + Slot.lock] !== Lock.away) Atomics.store(index, slot + Slot.lock, Lock.away);
    this.dropCopy(slot);
    this.blocks.free(index[slot + Slot.keyBlock]);
    index[slot + Slot.keyBlock] = 0;
    for (let word = Slot.partition; word < Slot.words; word++) index[slot + word] = 0;
    index[slot + Slot.chain] = this.freeSlots;
    this.freeSlots = slot;
    this.entryCount--;
  }

  private unchain(slot: number): void {
    const index = this.index;
    let link = this.bucketOf(index[slot + Slot.hash]);
    while (index[link] !== slot) link = index[link] + Slot.chain;
    index[link] = index[slot + Slot.chain];
  }

  /** Forgets every record. A slot that a thread holds is hidden but not freed, as that thread may still write to it. */
  wipe(): void {
    for (let slot = this.firstSlot; slot < this.slotsEnd; slot += Slot.words) {
      if (!this.isLive(slot)) continue;
      this.unchain(slot);
      this.index[slot + Slot.queue] = 0;
      if ((Atomics.or(this.index, slot + Slot.lock, Lock.away | Lock.queued | Lock.orphaned) & Lock.holder) === 0)
        this.remove(slot);
    }
  }

  has(slot: number, flag: number): boolean {
    return (this.index[slot + Slot.lock] & flag) !== 0;
  }

  setFlag(slot: number, flag: number): void {
    if (!this.has(slot, flag)) Atomics.or(this.index, slot + Slot.lock, flag);
  }

  clearFlag(slot: number, flag: number): void {
    if (this.has(slot, flag)) Atomics.and(this.index, slot + Slot.lock, ~flag);
  }

  isOwned(slot: number): boolean {
    return !this.has(slot, Lock.away);
  }

  hasCopy(slot: number): boolean {
    return this.index[slot + Slot.rsnGeneration] !== 0;
  }

  isEmpty(slot: number): boolean {
    return this.index[slot + Slot.valueBlock] === 0 && !this.has(slot, Lock.spilled);
  }

  holderOf(slot: number): number {
    return Atomics.load(this.index, slot + Slot.lock) & Lock.holder;
  }

  /** Bars threads from taking the record. True if none holds it; otherwise its holder will report the unlock. */
  seize(slot: number): boolean {
    return (Atomics.or(this.index, slot + Slot.lock, Lock.queued) & Lock.holder) === 0;
  }

  /** Sets a flag that keeps threads from locking, unless one holds the record. */
  barUnlessHeld(slot: number, flag: number): boolean {
    const word = Atomics.load(this.index, slot + Slot.lock);
    return (
      (word & (Lock.holder | Lock.spilled)) === 0 &&
      Atomics.compareExchange(this.index, slot + Slot.lock, word, word | flag) === word
    );
  }

  /** Gives a seized record to a session. */
  handTo(slot: number, session: number): void {
    Atomics.or(this.index, slot + Slot.lock, session);
  }

  partitionOf(slot: number): number {
    return this.index[slot + Slot.partition];
  }

  /** Lent until the next call. */
  keyOf(slot: number): Slice {
    return this.sliceOf(this.index[slot + Slot.keyBlock], this.keySlice);
  }

  /** The value of a record that no thread can be writing. Lent until the next call. */
  storedValue(slot: number): Slice {
    const block = this.index[slot + Slot.valueBlock];
    if (block !== 0) return this.sliceOf(block, this.valueSlice);
    return this.spills.get(slot) ?? NO_SLICE;
  }

  /** The last stored value, whoever holds the record. Lent until the next call. */
  snapshot(slot: number): Slice {
    const index = this.index;
    for (let attempt = 0; ; attempt++) {
      const sequence = Atomics.load(index, slot + Slot.sequence);
      const block = Atomics.load(index, slot + Slot.valueBlock);
      // Only the shard replaces a value that is absent or has no class of spares.
      if (block === 0) return this.storedValue(slot);
      if (classOf(blockWords(this.heap.words, block)) >= SPARE_CLASSES) return this.storedValue(slot);
      const length = this.heap.words[block + Block.length];
      copyWords(this.heap.words, block + Block.bytes, this.snapshotMemory.words, 0, wordsFor(length));
      if (this.isUnchanged(slot, sequence)) {
        if (attempt > 0) this.clearFlag(slot, Lock.writesViaShard);
        return this.valueSlice.set(this.snapshotMemory, 0, length);
      }
      // At most one more store gets past this flag, so a busy writer cannot hold the shard here.
      this.setFlag(slot, Lock.writesViaShard);
    }
  }

  private sliceOf(block: number, slice: Slice): Slice {
    return slice.set(this.heap, block + Block.bytes, this.heap.words[block + Block.length]);
  }

  /** Replaces the value of a record that no thread is writing. Returns false, with nothing changed, if there is no room. */
  store(slot: number, value: Slice, force: boolean): boolean {
    const index = this.index;
    const old = index[slot + Slot.valueBlock];
    let block = 0;
    if (value.length !== NO_VALUE) {
      const oldWords = old === 0 ? 0 : blockWords(this.heap.words, old);
      const grows = wordsOfClass(classFor(value.length)) > oldWords;
      block = this.newBlock(value, force || !grows ? -Infinity : -oldWords);
      if (block === 0) return false;
    }
    if (block !== old) Atomics.store(index, slot + Slot.valueBlock, block);
    Atomics.add(index, slot + Slot.sequence, 1);
    if (old !== 0) this.blocks.free(old);
    if (this.has(slot, Lock.spilled)) {
      this.spills.delete(slot);
      this.clearFlag(slot, Lock.spilled);
    }
    return true;
  }

  /** Takes the value of a record that has arrived, which must not be lost even if there is no room. */
  storeOrSpill(slot: number, value: Slice, force: boolean): void {
    if (this.overwriteStaleCopy(slot, value) || this.storeCopy(slot, value, force)) return;
    this.store(slot, NO_SLICE, true);
    this.spills.set(slot, value.clone());
    this.setFlag(slot, Lock.spilled);
  }

  /** As `store`. With `force` it goes past the limit, but leaves the room that a recovery needs for its keys. */
  storeCopy(slot: number, value: Slice, force: boolean): boolean {
    if (this.store(slot, value, false)) return true;
    const leftWords = this.heap.words.length - this.blocks.usedWords - wordsFor(value.length);
    if (!force || leftWords < this.keysOnlyWords || !this.store(slot, value, true)) return false;
    this.forcedWords = this.usedWords;
    return true;
  }

  /** Threads do not read a record that is away, so a value of the same size can take the old one's block. */
  private overwriteStaleCopy(slot: number, value: Slice): boolean {
    const block = this.index[slot + Slot.valueBlock];
    const heap = this.heap.words;
    if (block === 0 || heap[block + Block.length] !== value.length) return false;
    // For a reader that began before the record left.
    Atomics.add(this.index, slot + Slot.sequence, 1);
    copyWords(value.memory.words, value.at, heap, block + Block.bytes, wordsFor(value.length));
    return true;
  }

  /** Whether threads can get at the value, after one more try to make room for it. */
  settle(slot: number): boolean {
    return !this.has(slot, Lock.spilled) || this.store(slot, this.storedValue(slot), false);
  }

  dropCopy(slot: number): void {
    this.store(slot, NO_SLICE, true);
    if (this.hasSpills) this.spills.delete(slot);
    this.setRsn(slot, 0, 0);
  }

  setRsn(slot: number, generation: number, count: number): void {
    this.index[slot + Slot.rsnGeneration] = generation;
    this.index[slot + Slot.rsnCount] = count;
  }

  /** Gives a session a spare like this record's block, so that it can make its next store by itself. */
  refillSpare(slot: number, spares: Int32Array): void {
    const block = this.index[slot + Slot.valueBlock];
    if (block === 0) return;
    const sizeClass = classOf(blockWords(this.heap.words, block));
    if (sizeClass >= SPARE_CLASSES || spares[sizeClass] !== 0) return;
    if (this.usedWords + wordsOfClass(sizeClass) > this.limitWords) return;
    Atomics.store(spares, sizeClass, this.blocks.allocate(sizeClass));
  }

  freeSpares(spares: Int32Array): void {
    for (const spare of spares) if (spare > 0) this.blocks.free(spare);
    spares.fill(0);
  }

  /** `otherWords` is what the caller adds to the usage besides the block. */
  private newBlock(content: Slice, otherWords: number): number {
    const sizeClass = classFor(content.length);
    if (this.usedWords + otherWords + wordsOfClass(sizeClass) > this.limitWords) return 0;
    const block = this.blocks.allocate(sizeClass);
    if (block === 0) return 0;
    const heap = this.heap.words;
    heap[block + Block.length] = content.length;
    copyWords(content.memory.words, content.at, heap, block + Block.bytes, wordsFor(content.length));
    return block;
  }
}
