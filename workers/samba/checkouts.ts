import type { ErrorCode } from '../../api/errors.js';
import { KEY_BYTES_MAX, VALUE_BYTES_MAX } from '../../api/limits.js';
import { Note } from '../../engine/records/notes.js';
import { Waiter } from '../../engine/records/queue.js';
import type { RecordShard } from '../../engine/records/record-shard.js';
import type { Key } from '../../engine/store/key.js';
import { EXTERNAL_HOLDER, Slot } from '../../engine/store/layout.js';
import type { Table } from '../../engine/store/table.js';
import { copyWords, DATABASE_ID_BYTES, NO_SLICE, Slice, wordsFor } from '../../engine/wire/frame.js';
import { CLIENT_RECORD_FLAGS, MIGRATED_WITH_DATA, RECORD_HEADER_BYTES, RecordAt } from '../../net/samba/protocol.js';
import type { Log } from '../coordinator/log.js';
import type { ChainLocks } from './chain-locks.js';
import { type Databases, Refusal, type VolatileDatabase } from './databases.js';
import type { Freezer } from './freezer.js';
import { Scratch } from './scratch.js';
import type { Statistics } from './statistics.js';

/** In the table, a record is its header's last two words, flags and padding, and then its data. */
const KEPT_FROM = RecordAt.flags;
/** A record stays at least this long, in sixteenths of a millisecond, so that the client that asked for it gets to use it. */
const STAY_TICKS = 8;
const TICKS_PER_MS = 16;
const EMPTY_CHECK_MS = 1000;
const OVERSIZE_RETRY_MS = 1000;

/** A client's call. `stored` is the record with its header, lent; it is left out if the caller has not asked for it. */
export interface Caller {
  readonly wantsRecord: boolean;
  answer(stored: Buffer | undefined): void;
  refuse(why: string): void;
}

export interface CheckoutsEnvironment {
  readonly pnn: number;
  readonly statistics: Statistics;
  readonly freezer: Pick<Freezer, 'isStale'>;
  readonly log: Log;
  turnSoon(): void;
  noteCall(database: VolatileDatabase, key: Key): void;
}

/** All the calls for one key that wait together. */
class Arrival extends Waiter {
  constructor(
    private readonly checkouts: Checkouts,
    readonly database: VolatileDatabase,
    readonly callers: Caller[],
  ) {
    super(false, false, false);
  }

  serve(slot: number): void {
    this.checkouts.checkOut(slot, this);
  }

  refuse(code: ErrorCode): void {
    for (const caller of this.callers) caller.refuse(`the record cannot be had: ${code}`);
  }
}

/**
 * Puts records into the TDB files. To the record protocol, Samba is one holder that keeps each lock until somebody else
 * wants it: a record is checked out by writing it to the file, where clients use it without a word to the daemon, and
 * called back by reading it and taking it out of the file.
 */
export class Checkouts {
  private readonly table: Table;
  private readonly key: Key;
  private readonly keyScratch = new Scratch();
  private readonly recordScratch = new Scratch();
  private readonly value = new Slice();
  /** Slots that wait for their chain lock or their stay, in either direction. A discard starts a new set. */
  private busy = new Set<number>();
  private maybeEmpty = new Set<number>();
  private dueEmpty = new Set<number>();
  private readonly emptyCheck = setInterval(() => this.callBackEmpty(), EMPTY_CHECK_MS);

  constructor(
    private readonly shard: RecordShard,
    private readonly databases: Databases,
    private readonly chains: ChainLocks,
    private readonly env: CheckoutsEnvironment,
  ) {
    this.table = shard.context.table;
    this.key = shard.newKey();
    shard.context.recallExternal = (slot) => this.recall(slot);
  }

  keyFor(database: VolatileDatabase, key: Uint8Array): Key {
    if (key.length > KEY_BYTES_MAX)
      throw new Refusal(`the key has ${key.length} bytes, and the limit is ${KEY_BYTES_MAX}`);
    return this.key.compose(database.recordsId, key);
  }

  /** Answers once the record is in the file with this node as its owner. */
  call(database: VolatileDatabase, keyBytes: Uint8Array, caller: Caller): void {
    const { context, ownership } = this.shard;
    const key = this.keyFor(database, keyBytes);
    this.env.noteCall(database, key);
    const slot = this.table.find(key);
    const queue = slot === 0 ? undefined : context.queues.peek(slot);
    if (queue?.last instanceof Arrival) {
      queue.last.callers.push(caller);
      return;
    }
    if (!caller.wantsRecord && queue === undefined && this.isInFile(slot) && context.lease.runs())
      return caller.answer(undefined);
    ownership.enqueue(key, new Arrival(this, database, [caller]));
  }

  isInFile(slot: number): boolean {
    return (
      slot !== 0 && this.table.isOwned(slot) && this.table.holderOf(slot) === EXTERNAL_HOLDER && !this.busy.has(slot)
    );
  }

  /** Lent until the next call. */
  private bufferOf = (byteCount: number): Buffer => {
    const stored = this.recordScratch.take(byteCount);
    this.value.set(this.recordScratch.memory, KEPT_FROM / 4, byteCount - KEPT_FROM);
    return stored;
  };

  /** The table's copy as the file would hold it. Lent until the next call. */
  storedForm(slot: number): Buffer {
    const kept = this.table.storedValue(slot);
    const stored = this.bufferOf(Math.max(RECORD_HEADER_BYTES, KEPT_FROM + kept.length));
    const { words } = this.value.memory;
    for (let i = 0; i < RECORD_HEADER_BYTES / 4; i++) words[i] = 0;
    copyWords(kept.memory.words, kept.at, words, KEPT_FROM / 4, wordsFor(kept.length));
    words[0] = this.table.index[slot + Slot.rsnCount];
    words[1] = this.table.index[slot + Slot.rsnGeneration];
    words[RecordAt.owner / 4] = this.env.pnn;
    words[RecordAt.flags / 4] =
      (words[RecordAt.flags / 4] & CLIENT_RECORD_FLAGS) | (kept.length > 0 ? MIGRATED_WITH_DATA : 0);
    return stored;
  }

  /** Lent until the next call. */
  private keyBytesOf(slot: number): Uint8Array {
    const { memory, at, length } = this.table.keyOf(slot);
    const bytes = this.keyScratch.take(length - DATABASE_ID_BYTES);
    copyWords(memory.words, at + DATABASE_ID_BYTES / 4, this.keyScratch.memory.words, 0, wordsFor(bytes.length));
    return bytes;
  }

  private get ticks(): number {
    return (this.shard.context.lease.now() * TICKS_PER_MS) | 0;
  }

  /** Runs `action` under the slot's chain lock, and returns true if that was at once. Otherwise the queue is advanced afterwards. */
  private underChainLock(slot: number, database: VolatileDatabase, action: (key: Uint8Array) => void): boolean {
    const key = this.keyBytesOf(slot);
    if (this.chains.tryRun(database, key, () => action(key))) return true;
    const whenFree = this.occupy(slot, () => action(this.keyBytesOf(slot)));
    this.chains.runLater(database, key, whenFree);
    return false;
  }

  private occupy(slot: number, action: () => void): () => void {
    const { busy } = this;
    busy.add(slot);
    return () => {
      if (busy !== this.busy) return;
      busy.delete(slot);
      action();
      this.shard.later(() => this.shard.ownership.released(slot));
      this.env.turnSoon();
    };
  }

  checkOut(slot: number, arrival: Arrival): void {
    const { database, callers } = arrival;
    // It has waited since before the exclusion, and the coming wipe would take the record with it.
    if (this.env.freezer.isStale(database)) return arrival.refuse('UNAVAILABLE');
    this.table.handTo(slot, EXTERNAL_HOLDER);
    const { busy } = this;
    const isAtOnce = this.underChainLock(slot, database, (key) => {
      const stored = this.storedForm(slot);
      database.tdb.store(key, stored);
      this.table.index[slot + Note.stamp] = this.ticks;
      if (stored.length === RECORD_HEADER_BYTES) this.maybeEmpty.add(slot);
      this.env.statistics.node.recordsTaken++;
      for (const caller of callers) caller.answer(stored);
      if (this.stranded.size > 0) this.stranded.delete(callers);
    });
    if (!isAtOnce && busy === this.busy) this.stranded.add(callers);
  }

  /** The callers of records that wait for their chain lock. */
  private readonly stranded = new Set<Caller[]>();

  private databaseOf(slot: number): VolatileDatabase {
    const key = this.table.keyOf(slot);
    return this.databases.findVolatile(key.memory.words[key.at + 1] >>> 0) as VolatileDatabase;
  }

  /** Returns true if the record is back in the table, and free. Otherwise its queue is advanced when it is. */
  private recall(slot: number): boolean {
    if (this.busy.has(slot)) return false;
    const ageTicks = (this.ticks - this.table.index[slot + Note.stamp]) | 0;
    if (ageTicks >= 0 && ageTicks < STAY_TICKS) return this.recallLater(slot, 1);
    const database = this.databaseOf(slot);
    const isAtOnce = this.underChainLock(slot, database, (key) =>
      this.takeBack(slot, database, key, database.tdb.fetch(key, this.bufferOf)),
    );
    return isAtOnce && (this.table.holderOf(slot) !== EXTERNAL_HOLDER || this.recallLater(slot, OVERSIZE_RETRY_MS));
  }

  private recallLater(slot: number, delayMs: number): false {
    setTimeout(
      this.occupy(slot, () => {}),
      delayMs,
    );
    return false;
  }

  /** Deleting the record sends clients to the daemon, and raises the change counter on which their caches depend. */
  private takeBack(slot: number, { tdb }: VolatileDatabase, key: Uint8Array, stored: Buffer | undefined): void {
    if ((stored?.length ?? 0) > VALUE_BYTES_MAX)
      return this.env.log.error(
        `${tdb.path} has a record above ${VALUE_BYTES_MAX} bytes, which cannot leave this node`,
      );
    // Current Samba raises the count itself when it pushes copies to other nodes. They must not outrank later ones.
    const { index } = this.table;
    if (
      stored !== undefined &&
      stored.length >= RECORD_HEADER_BYTES &&
      stored.readInt32LE(4) === index[slot + Slot.rsnGeneration]
    )
      this.table.setRsn(
        slot,
        index[slot + Slot.rsnGeneration],
        Math.max(index[slot + Slot.rsnCount], stored.readInt32LE(0)),
      );
    const isEmpty = stored === undefined || stored.length <= RECORD_HEADER_BYTES;
    this.table.storeOrSpill(slot, isEmpty ? NO_SLICE : this.value, true);
    tdb.delete(key);
    this.table.unlock(slot);
    if (isEmpty) this.shard.vacuum.note(slot);
    this.env.statistics.node.recordsGiven++;
  }

  /** Only a hint: the record may have been filled again by the time it is looked at. */
  noteEmptied(database: VolatileDatabase, key: Uint8Array): void {
    const slot = this.table.find(this.keyFor(database, key));
    if (slot !== 0) this.maybeEmpty.add(slot);
  }

  private callBackEmpty(): void {
    const due = this.dueEmpty;
    [this.dueEmpty, this.maybeEmpty] = [this.maybeEmpty, new Set()];
    for (const slot of due) {
      if (!this.isInFile(slot) || this.dueEmpty.has(slot)) continue;
      const [database, key] = [this.databaseOf(slot), this.keyBytesOf(slot)];
      const takeIfEmpty = (): void => {
        const stored = database.tdb.fetch(key, this.bufferOf);
        if ((stored?.length ?? 0) <= RECORD_HEADER_BYTES) this.takeBack(slot, database, key, stored);
      };
      if (this.chains.tryRun(database, key, takeIfEmpty)) this.shard.ownership.released(slot);
      else this.maybeEmpty.add(slot);
    }
    if (due.size > 0) this.env.turnSoon();
  }

  /** The table has been wiped. The files must be too, before any client uses them again. */
  discard(): void {
    const { table } = this;
    this.busy = new Set();
    for (const callers of this.stranded) for (const caller of callers) caller.refuse('the node was excluded');
    this.stranded.clear();
    for (let slot = table.firstSlot; slot < table.slotsEnd; slot += Slot.words) {
      if (table.holderOf(slot) !== EXTERNAL_HOLDER) continue;
      table.unlock(slot);
      this.shard.ownership.released(slot);
    }
  }

  close(): void {
    clearInterval(this.emptyCheck);
  }
}

/** Replaces a record's value in the table, wherever the record is. `stored` has a header. */
export class Overwrite extends Waiter {
  constructor(
    private readonly shard: RecordShard,
    private readonly stored: Buffer | undefined,
    private readonly done: (stored: boolean) => void,
  ) {
    super(false, true, stored === undefined);
  }

  serve(slot: number): void {
    const isEmpty = this.stored === undefined || this.stored.length <= RECORD_HEADER_BYTES;
    this.done(this.shard.store(slot, isEmpty ? NO_SLICE : Slice.of(this.stored.subarray(KEPT_FROM))));
  }

  refuse(): void {
    this.done(false);
  }
}
