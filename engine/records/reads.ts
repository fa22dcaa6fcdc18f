import type { Key } from '../store/key.js';
import { Lock } from '../store/layout.js';
import type { Table } from '../store/table.js';
import { type Frame, head, NO_SLICE, EMPTY_SLICE, type Slice } from '../wire/frame.js';
import type { ShardContext } from './context.js';
import type { Delegation } from './delegation.js';
import { Flag, Peer } from './messages.js';
import { Mark } from './notes.js';
import { NO_NODE } from './routes.js';
import type { Seeking } from './seeking.js';

export interface Reader {
  /** False while it has more unread answers than it should be given. */
  readonly hasRoom: boolean;
  /** It reads each record once, so a copy would be of no use to it. */
  readonly peeks: boolean;
  /** The value is lent for the call. */
  answer(value: Slice): void;
}

interface PendingRead {
  key: Slice;
  reader: Reader;
  sent: boolean;
}

/** Reads that take no lock and leave the record where it is. */
export class Reads {
  private readonly table: Table;
  private readonly pending = new Map<number, PendingRead>();
  private lastId = 0;
  private hasUnsent = false;
  /** Some read waits for a link or a reader to get rid of earlier answers. Many reads of a large value would not fit. */
  private waitsForRoom = false;
  /** Other nodes' reads that wait for this node's lease, or for room. */
  private stalled: Frame[] = [];

  constructor(
    private readonly context: ShardContext,
    private readonly seeking: Seeking,
    private readonly delegation: Delegation,
    private readonly key: Key,
  ) {
    this.table = context.table;
  }

  /** Returns an id for `withdraw`, or 0 if the reader has had its answer. */
  read(key: Key, reader: Reader): number {
    const slot = this.table.find(key);
    const isHere = slot !== 0 && (this.table.isOwned(slot) || this.table.has(slot, Lock.borrowed));
    if (isHere && reader.hasRoom && this.context.lease.runs()) {
      reader.answer(this.table.snapshot(slot));
      return 0;
    }
    const id = (this.lastId = (this.lastId % 0x7fffffff) + 1);
    const read = { key: key.clone(), reader, sent: false };
    this.pending.set(id, read);
    this.send(id, read, key, slot);
    return id;
  }

  withdraw(id: number): boolean {
    return this.pending.delete(id);
  }

  private send(id: number, read: PendingRead, key: Key, slot: number): void {
    const { routes } = this.context;
    const lmaster = routes.toLmaster(key.partition);
    this.waitsForRoom ||= !read.reader.hasRoom;
    read.sent = read.reader.hasRoom && lmaster.open && this.context.leaseRunsOrRetry();
    if (!read.sent) return void (this.hasUnsent = true);
    const [link, flags] = this.seeking.firstHop(key, slot);
    link.write(
      head(Peer.read, flags | (read.reader.peeks ? Flag.peek : 0), routes.self),
      id,
      0,
      NO_NODE,
      key,
      NO_SLICE,
    );
  }

  onRead(frame: Frame, key: Key): void {
    const { table, seeking } = this;
    if (seeking.isForLmaster(frame)) {
      if (!seeking.direct(frame, key)) this.reply(frame, key, 0);
      return;
    }
    const self = this.context.routes.self;
    const slot = table.find(key);
    // A trail leads back to a node only if that node has owned the record in between, so during this read.
    const cameRound =
      frame.c === self && slot !== 0 && table.hasCopy(slot) && !this.context.isMarked(slot, Mark.hollow);
    if (slot !== 0 && (cameRound || table.isOwned(slot))) return this.reply(frame, key, slot);
    // Moving the mark at each power of two catches a loop of any length (Brent).
    if (!seeking.hasTrail(slot)) frame.c = NO_NODE;
    else if ((frame.b & (frame.b + 1)) === 0) frame.c = self;
    frame.b++;
    seeking.follow(frame, key, slot);
  }

  private reply(frame: Frame, key: Key, slot: number): void {
    const link = this.context.routes.to(frame.node, key.partition);
    this.waitsForRoom ||= link.isBusy;
    if (!link.isBusy && this.context.leaseRunsOrRetry()) {
      if (slot !== 0 && (frame.flags & Flag.peek) === 0 && this.delegation.lend(slot, link, frame.a)) return;
      link.write(head(Peer.readReply), frame.a, 0, 0, EMPTY_SLICE, slot === 0 ? NO_SLICE : this.table.snapshot(slot));
    } else {
      this.stalled.push(frame.clone());
    }
  }

  onReply(frame: Frame): void {
    const read = this.pending.get(frame.a);
    if (read === undefined) return;
    if (!read.reader.hasRoom) {
      read.sent = false;
      this.hasUnsent = this.waitsForRoom = true;
      return;
    }
    this.pending.delete(frame.a);
    read.reader.answer(frame.value);
  }

  forgetGeneration(): void {
    this.stalled = [];
    for (const read of this.pending.values()) read.sent = false;
    this.hasUnsent = true;
  }

  /** Returns whether there is more to do once the links have been flushed. */
  work(): boolean {
    if (!this.waitsForRoom) return false;
    this.waitsForRoom = false;
    this.resume();
    return this.context.routes.links.some((link) => link.isBusy && !link.congested);
  }

  /** Tries again what waited for an lmaster, for the lease or for room. */
  resume(): void {
    if (this.stalled.length > 0) {
      for (const frame of this.stalled.splice(0)) this.onRead(frame, this.key.load(frame.key));
    }
    if (!this.hasUnsent) return;
    this.hasUnsent = false;
    for (const [id, read] of this.pending) {
      if (!read.sent) this.send(id, read, this.key.load(read.key), this.table.find(this.key));
    }
  }
}
