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
import type { Link } from './routes.js';

/** An empty record goes once it has not been locked for a whole round. */
const VACUUM_ROUND_MS = 500;
const NOT_SEEN = -1;

/**
 * Frees empty records. One returns to its lmaster, which has every other copy purged before it drops its own: the
 * other way round, a recovery could bring an old value back (invariant R6). For the same reason all copies are emptied
 * before any is dropped, or an old one that outlived a newer would pass for the record, still on its way.
 */
export class Vacuum {
  private readonly table: Table;
  private due: number[] = [];
  private nextRound: number[] = [];
  private nextRoundAtMs = 0;

  constructor(
    private readonly context: ShardContext,
    private readonly directory: Directory,
    private readonly ownership: Ownership,
  ) {
    this.table = context.table;
    ownership.onEmpty = (slot) => this.note(slot);
  }

  /** Every way for a record to become empty passes through the shard, so no scan is needed to find them. */
  note(slot: number): void {
    this.table.index[slot + Note.stamp] = NOT_SEEN;
    if (this.context.isMarked(slot, Mark.vacuumListed)) return;
    this.context.setMarks(slot, Mark.vacuumListed, Mark.vacuumListed);
    this.keep(slot);
  }

  private keep(slot: number): void {
    if (this.nextRound.push(slot) > 1) return;
    this.nextRoundAtMs = this.context.lease.now() + VACUUM_ROUND_MS;
    this.context.env.wakeAt(this.nextRoundAtMs);
  }

  forgetAll(): void {
    this.due = [];
    this.nextRound = [];
  }

  tick(): void {
    if (this.nextRound.length === 0) return;
    if (this.context.lease.now() < this.nextRoundAtMs) return this.context.env.wakeAt(this.nextRoundAtMs);
    this.due = this.due.concat(this.nextRound);
    this.nextRound = [];
  }

  /** Visits up to `slotsMax` records. Returns whether more are due. */
  work(slotsMax: number): boolean {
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
    if (lmaster === context.routes.loopback) return this.purge(slot);
    lmaster.write(head(Peer.offer), 0, 0, 0, table.keyOf(slot), NO_SLICE);
    this.keep(slot);
  }

  private unlist(slot: number): void {
    this.context.setMarks(slot, Mark.vacuumListed, 0);
    this.context.freeIfUnused(slot);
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
    const { table, directory } = this;
    assert(table.isOwned(slot) && table.isEmpty(slot), 'R5: only an empty record is vacuumed, by its owner');
    assert(!lmaster.isPurging, "R6: the owner's copy of a deleted record is the last to go");
    directory.countFloor = Math.max(directory.countFloor, table.index[slot + Slot.rsnCount]);
    table.setFlag(slot, Lock.away);
    table.dropCopy(slot);
    table.index[slot + Note.listedIn] = 0;
  }

  onPurge(frame: Frame, key: Key, from: Link): void {
    const { table, context } = this;
    const slot = table.find(key);
    const isNewer = table.index[slot + Slot.rsnGeneration] === frame.b && table.index[slot + Slot.rsnCount] > frame.c;
    const isStale = slot !== 0 && !table.isOwned(slot) && !isNewer;
    const keeps = isStale && table.hasCopy(slot) && (frame.flags & Flag.final) === 0;
    from.write(head(Peer.purged, keeps ? Flag.emptied : 0), 0, 0, 0, key, NO_SLICE);
    if (!isStale) return;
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
