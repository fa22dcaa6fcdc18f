import type { Key } from '../store/key.js';
import { AWAY, EXTERNAL_HOLDER, RSN_COUNT, RSN_GENERATION } from '../store/layout.js';
import type { Table } from '../store/table.js';
import { type Frame, head, NO_SLICE } from '../wire/frame.js';
import type { ShardContext } from './context.js';
import type { Directory } from './directory.js';
import { expect, Peer } from './messages.js';
import { LISTED_IN, STAMP, TRAIL, VACUUM_LISTED } from './notes.js';
import type { Ownership } from './ownership.js';
import type { Queue } from './queue.js';
import type { Link } from './routes.js';

/** An empty record goes once it has not been locked for a whole round. */
export const VACUUM_ROUND_MS = 500;
const NOT_SEEN = -1;

/**
 * Frees empty records. One returns to its lmaster, which has every other copy purged before it drops its own: the
 * other way round, a recovery could bring an old value back.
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
    this.table.index[slot + STAMP] = NOT_SEEN;
    if (this.context.isMarked(slot, VACUUM_LISTED)) return;
    this.context.setMarks(slot, VACUUM_LISTED, VACUUM_LISTED);
    this.keep(slot);
  }

  private keep(slot: number): void {
    if (this.nextRound.push(slot) > 1) return;
    this.nextRoundAtMs = this.context.lease.now() + VACUUM_ROUND_MS;
    this.context.host.wakeAt(this.nextRoundAtMs);
  }

  forgetAll(): void {
    this.due = [];
    this.nextRound = [];
  }

  tick(): void {
    if (this.nextRound.length === 0) return;
    if (this.context.lease.now() < this.nextRoundAtMs) return this.context.host.wakeAt(this.nextRoundAtMs);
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
    const rested = index[slot + STAMP] === index[slot + RSN_COUNT] && table.holderOf(slot) === 0;
    index[slot + STAMP] = index[slot + RSN_COUNT];
    if (!rested || !lmaster.open || context.queues.peek(slot) !== undefined) return this.keep(slot);
    if (lmaster === context.routes.loopback) return this.purge(slot);
    lmaster.write(head(Peer.offer), 0, 0, 0, table.keyOf(slot), NO_SLICE);
    this.keep(slot);
  }

  private unlist(slot: number): void {
    this.context.setMarks(slot, VACUUM_LISTED, 0);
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
      queue.purgedCount = index[slot + RSN_COUNT];
      for (const { id } of routes.roster.members) {
        if (id === routes.self) continue;
        queue.purgesDue++;
        const link = routes.to(id, table.partitionOf(slot));
        link.write(head(Peer.purge), 0, routes.generation, queue.purgedCount, table.keyOf(slot), NO_SLICE);
      }
      if (queue.purgesDue === 0) this.drop(queue);
    }
    if (table.isOwned(slot)) this.keep(slot);
    else context.setMarks(slot, VACUUM_LISTED, 0);
    this.ownership.advance(queue);
  }

  /** Seizes the record if it is empty and nobody anywhere wants it. */
  private isAtRest(queue: Queue): boolean {
    const { table } = this;
    const { slot } = queue;
    const unwanted = queue.isIdle && this.directory.tailOf(slot) === this.context.routes.self;
    return unwanted && table.isOwned(slot) && table.seize(slot) && table.isEmpty(slot);
  }

  private drop({ slot }: Queue): void {
    const { table, directory } = this;
    directory.countFloor = Math.max(directory.countFloor, table.index[slot + RSN_COUNT]);
    table.setFlag(slot, AWAY);
    table.dropCopy(slot);
    table.index[slot + LISTED_IN] = 0;
  }

  onPurge(frame: Frame, key: Key, from: Link): void {
    const { table } = this;
    const slot = table.find(key);
    from.write(head(Peer.purged), 0, 0, 0, key, NO_SLICE);
    if (slot === 0 || table.isOwned(slot)) return;
    if (table.index[slot + RSN_GENERATION] === frame.b && table.index[slot + RSN_COUNT] > frame.c) return;
    table.dropCopy(slot);
    this.context.setMarks(slot, TRAIL, 0);
    this.context.freeIfUnused(slot);
  }

  onPurged(key: Key): void {
    const slot = this.directory.lookUp(key);
    const queue = slot === 0 ? undefined : this.context.queues.peek(slot);
    expect(queue !== undefined && queue.purgesDue > 0, 'a confirmation of no purge');
    if (--queue.purgesDue > 0) return;
    // Any use of the key since the purge began has raised the count, and may have left a new copy somewhere.
    if (this.isAtRest(queue) && this.table.index[slot + RSN_COUNT] === queue.purgedCount) this.drop(queue);
    this.ownership.advance(queue);
  }
}
