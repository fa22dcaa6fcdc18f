import { assert } from '../assert.js';
import type { Key } from '../store/key.js';
import { EXTERNAL_HOLDER, Lock, Slot } from '../store/layout.js';
import type { Table } from '../store/table.js';
import { type Frame, head, NO_SLICE } from '../wire/frame.js';
import type { ShardContext } from './context.js';
import type { Directory } from './directory.js';
import { expect, Flag, Peer } from '../wire/peer-frames.js';
import { Mark, Note } from './notes.js';
import type { Ownership } from './ownership.js';
import type { Queue } from './queue.js';
import type { Replication } from './replication/replication.js';
import type { Link } from './routes.js';

/** An empty record goes once it has not been locked for a whole round. */
const VACUUM_ROUND_MS = 500;
const NOT_SEEN = -1;
/** One that has been locked only once goes sooner: when so many have been made after it. The table then stays in the cache. */
const NEW_RECORDS_MAX = 512;

/**
 * Frees empty records. One returns to its lmaster, which has every other copy purged before it drops its own: the
 * other way round, a recovery could bring an old value back (invariant R6). For the same reason all copies are emptied
 * before any is dropped, or an old one that outlived a newer would pass for the record, still on its way.
 * A record that has never left its lmaster has no other copy, and goes without a purge.
 */
export class Vacuum {
  /** The simulator lowers it. */
  newRecordsMax = NEW_RECORDS_MAX;
  private readonly table: Table;
  private due: number[] = [];
  private nextRound: number[] = [];
  /** 0 while no round is planned. */
  private nextRoundAtMs = 0;
  /** A circle of the records that were last made here. They join the next round. */
  private readonly newRecords = new Int32Array(2 * NEW_RECORDS_MAX);
  private oldestNew = 0;
  private newCount = 0;

  constructor(
    private readonly context: ShardContext,
    private readonly directory: Directory,
    private readonly ownership: Ownership,
    private readonly replication: Pick<Replication, 'backups' | 'copies'>,
  ) {
    this.table = context.table;
    ownership.onEmpty = (slot) => (context.isMarked(slot, Mark.unshared) ? this.noteNew(slot) : this.note(slot));
  }

  private noteNew(slot: number): void {
    const { context, newRecords } = this;
    if (this.newCount === newRecords.length || context.isMarked(slot, Mark.vacuumListed)) return this.note(slot);
    const { index } = this.table;
    // The count that its first grant will give it.
    index[slot + Note.stamp] = index[slot + Slot.rsnCount] + 1;
    context.setMarks(slot, Mark.vacuumListed, Mark.vacuumListed);
    newRecords[(this.oldestNew + this.newCount++) % newRecords.length] = slot;
    this.planRound();
  }

  private takeOldestNew(): number {
    const slot = this.newRecords[this.oldestNew];
    this.oldestNew = (this.oldestNew + 1) % this.newRecords.length;
    this.newCount--;
    return slot;
  }

  /** It sends no frame, so it needs no turn. */
  trimNewRecords(): void {
    while (this.newCount > this.newRecordsMax) {
      const slot = this.takeOldestNew();
      if (this.context.isMarked(slot, Mark.unshared)) this.visit(slot);
      else this.keep(slot);
    }
  }

  /** Every way for a record to become empty passes through the shard, so no scan is needed to find them. */
  note(slot: number): void {
    this.table.index[slot + Note.stamp] = NOT_SEEN;
    if (this.context.isMarked(slot, Mark.vacuumListed)) return;
    this.context.setMarks(slot, Mark.vacuumListed, Mark.vacuumListed);
    this.keep(slot);
  }

  private keep(slot: number): void {
    this.nextRound.push(slot);
    this.planRound();
  }

  private planRound(): void {
    if (this.nextRoundAtMs !== 0) return;
    this.nextRoundAtMs = this.context.lease.now() + VACUUM_ROUND_MS;
    this.context.env.wakeAt(this.nextRoundAtMs);
  }

  forgetAll(): void {
    this.due = [];
    this.nextRound = [];
    this.newCount = 0;
    this.nextRoundAtMs = 0;
  }

  tick(): void {
    if (this.nextRoundAtMs === 0) return;
    if (this.context.lease.now() < this.nextRoundAtMs) return this.context.env.wakeAt(this.nextRoundAtMs);
    this.due = this.due.concat(this.nextRound);
    this.nextRound = [];
    this.nextRoundAtMs = 0;
    while (this.newCount > 0) {
      const slot = this.takeOldestNew();
      if (this.table.isOwned(slot)) this.table.index[slot + Note.stamp] = NOT_SEEN;
      this.due.push(slot);
    }
  }

  /** Visits up to `slotsMax` records. Returns whether more are due. */
  work(slotsMax: number): boolean {
    this.trimNewRecords();
    for (let count = Math.min(slotsMax, this.due.length); count > 0; count--) this.visit(this.due.pop() as number);
    return this.due.length > 0;
  }

  private visit(slot: number): void {
    const { table, context } = this;
    const { index } = table;
    if (!table.isOwned(slot) || !table.isEmpty(slot) || table.holderOf(slot) === EXTERNAL_HOLDER)
      return this.unlist(slot);
    const lmaster = context.routes.toLmaster(table.partitionOf(slot));
    const rested = index[slot + Note.stamp] === index[slot + Slot.rsnCount] && table.holderOf(slot) === 0;
    index[slot + Note.stamp] = index[slot + Slot.rsnCount];
    if (!rested || !lmaster.open || context.queues.peek(slot) !== undefined) return this.keep(slot);
    if (lmaster === context.routes.loopback)
      return context.isMarked(slot, Mark.unshared) ? this.dropUnshared(slot) : this.purge(slot);
    lmaster.write(head(Peer.offer), 0, 0, 0, table.keyOf(slot), NO_SLICE);
    this.keep(slot);
  }

  private unlist(slot: number): void {
    this.context.setMarks(slot, Mark.vacuumListed, 0);
    this.context.freeIfUnused(slot);
  }

  /** For a record without a queue. */
  private dropUnshared(slot: number): void {
    const { table, context } = this;
    // The lmaster's word to itself of a successor may still be on its way.
    if (this.directory.tailOf(slot) !== context.routes.self || !table.barUnlessHeld(slot, Lock.away))
      return this.keep(slot);
    assert(table.isEmpty(slot), 'R5: only an empty record is vacuumed');
    this.forget(slot);
    this.unlist(slot);
  }

  private purge(slot: number): void {
    const { table, context } = this;
    const { routes } = context;
    const { index } = table;
    const queue = context.queues.open(slot);
    if (this.isAtRest(queue)) {
      this.ownership.raiseRsn(slot);
      // The purge erases the trail that led here.
      this.directory.list(slot, routes.self, routes.self);
      queue.lmaster.beginPurge(index[slot + Slot.rsnCount]);
      for (const { id } of routes.roster.members) if (id !== routes.self) this.sendPurge(queue, id, 0);
      if (queue.lmaster.purgesDue === 0) this.drop(queue);
    }
    if (table.isOwned(slot)) this.keep(slot);
    else context.setMarks(slot, Mark.vacuumListed, 0);
    this.ownership.advance(queue);
  }

  private sendPurge(queue: Queue, node: number, flags: number): void {
    const { table } = this;
    const { routes } = this.context;
    queue.lmaster.onPurgeSent();
    const link = routes.to(node, table.partitionOf(queue.slot));
    link.write(
      head(Peer.purge, flags),
      0,
      routes.generation,
      queue.lmaster.purgedCount,
      table.keyOf(queue.slot),
      NO_SLICE,
    );
  }

  /** Seizes the record if it is empty and nobody anywhere wants it. */
  private isAtRest(queue: Queue): boolean {
    const { table } = this;
    const { slot } = queue;
    const unwanted = queue.isIdle && this.directory.tailOf(slot) === this.context.routes.self;
    return unwanted && table.isOwned(slot) && table.seize(slot) && table.isEmpty(slot);
  }

  private drop({ slot, lmaster }: Queue): void {
    const { table } = this;
    assert(table.isOwned(slot) && table.isEmpty(slot), 'R5: only an empty record is vacuumed, by its owner');
    assert(!lmaster.isPurging, "R6: the owner's copy of a deleted record is the last to go");
    table.setFlag(slot, Lock.away);
    this.forget(slot);
  }

  /** For an empty record that no thread can lock any more. */
  private forget(slot: number): void {
    const { table } = this;
    const { index } = table;
    this.directory.floors.raise(index[slot + Slot.hash], index[slot + Slot.rsnCount]);
    if (table.has(slot, Lock.replicated)) this.replication.backups.disown(slot);
    table.setRsn(slot, 0, 0);
    index[slot + Note.listedIn] = 0;
    this.context.setMarks(slot, Mark.unshared, 0);
  }

  onPurge(frame: Frame, key: Key, from: Link): void {
    const { table, context } = this;
    const slot = table.find(key);
    const isNewer = table.index[slot + Slot.rsnGeneration] === frame.b && table.index[slot + Slot.rsnCount] > frame.c;
    const isStale = slot !== 0 && !table.isOwned(slot) && !isNewer;
    const keeps = isStale && table.hasCopy(slot) && (frame.flags & Flag.final) === 0;
    from.write(head(Peer.purged, keeps ? Flag.emptied : 0), 0, 0, 0, key, NO_SLICE);
    if (!isStale) return;
    this.replication.copies.forget(slot);
    context.setMarks(slot, Mark.trail | Mark.sentTo, from.node);
    if (keeps) {
      table.store(slot, NO_SLICE, true);
      return;
    }
    table.dropCopy(slot);
    context.freeIfUnused(slot);
  }

  onPurged(frame: Frame, key: Key, from: Link): void {
    const slot = this.directory.lookUp(key);
    const queue = slot === 0 ? undefined : this.context.queues.peek(slot);
    expect(queue !== undefined && queue.lmaster.purgesDue > 0, 'a confirmation of no purge');
    queue.lmaster.onPurged(from.node, (frame.flags & Flag.emptied) !== 0);
    if (queue.lmaster.purgesDue > 0) return;
    for (const node of queue.lmaster.takeEmptiedNodes()) this.sendPurge(queue, node, Flag.final);
    if (queue.lmaster.purgesDue > 0) return;
    // Any use of the key since the purge began has raised the count, and may have left a new copy somewhere.
    if (this.isAtRest(queue) && this.table.index[slot + Slot.rsnCount] === queue.lmaster.purgedCount) this.drop(queue);
    this.ownership.advance(queue);
  }
}
