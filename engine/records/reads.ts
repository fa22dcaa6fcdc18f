import { VALUE_BYTES_MAX } from '../../api/limits.js';
import { isReplicated, type Key } from '../store/key.js';
import { Lock } from '../store/layout.js';
import type { Table } from '../store/table.js';
import { type Frame, head, NO_SLICE, EMPTY_SLICE, type Slice } from '../wire/frame.js';
import type { ShardContext } from './context.js';
import type { Delegation } from './delegation.js';
import { expect, Flag, idAfter, Peer } from '../wire/peer-frames.js';
import { Mark } from './notes.js';
import type { Backups } from './replication/backups.js';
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

/** A value of size class n has at most 2^(n + 9) bytes. */
const SMALL_CLASS = 5;
const LARGEST_CLASS = 15;
const WINDOW_BYTES = 32 * 1024 * 1024;

function bytesOfClass(sizeClass: number): number {
  return 512 << sizeClass;
}

function classOfLength(length: number): number {
  return Math.max(SMALL_CLASS, 32 - Math.clz32(length - 1) - 9);
}

interface PendingRead {
  id: number;
  key: Slice;
  /** Undefined once it is withdrawn. Its room stays taken until the reply has come. */
  reader: Reader | undefined;
  /** Of the value, as far as that is known. */
  sizeClass: number;
  /** The class that it was sent with, or 0 while it waits. */
  sentClass: number;
}

/** Reads whose replies have room set aside, and those that wait for some. */
class Window {
  readonly waiting = new Set<PendingRead>();
  reservedBytes = 0;
  isFull = false;
}

/**
 * Reads that take no lock and leave the record where it is. Each says how long a value it has room for, and an owner
 * with a longer one tells only its length. So the replies on their way are bounded, and none has to be dropped.
 */
export class Reads {
  private readonly table: Table;
  private readonly pending = new Map<number, PendingRead>();
  private lastId = 0;
  /** Apart, so that large values do not hold up small ones. */
  private readonly small = new Window();
  private readonly large = new Window();
  /** Some read waits for a window, a link or a reader to get rid of earlier answers. Many reads of a large value would not fit. */
  private waitsForRoom = false;
  /** By slot: reads of replicated records whose backups are being made. */
  private readonly awaitingBackups = new Map<number, Frame[]>();
  /** Other nodes' reads that wait for this node's lease, or for room. */
  private stalled: Frame[] = [];

  constructor(
    private readonly context: ShardContext,
    private readonly seeking: Seeking,
    private readonly delegation: Delegation,
    private readonly backups: Pick<Backups, 'isBackedUp'>,
    private readonly key: Key,
  ) {
    this.table = context.table;
  }

  /** Returns an id for `withdraw`, or 0 if the reader has had its answer. */
  read(key: Key, reader: Reader): number {
    const slot = this.table.find(key);
    const isHere = slot !== 0 && (this.table.isOwned(slot) || this.table.has(slot, Lock.borrowed));
    if (isHere && reader.hasRoom && this.context.lease.runs() && this.backups.isBackedUp(slot)) {
      reader.answer(this.table.snapshot(slot));
      return 0;
    }
    this.lastId = idAfter(this.lastId);
    const read = { id: this.lastId, key: key.clone(), reader, sizeClass: SMALL_CLASS, sentClass: 0 };
    this.pending.set(read.id, read);
    if (this.small.isFull || !this.send(read, key, slot)) this.small.waiting.add(read);
    return read.id;
  }

  withdraw(id: number): boolean {
    const read = this.pending.get(id);
    if (read?.reader === undefined) return false;
    read.reader = undefined;
    if (this.windowOf(read.sizeClass).waiting.delete(read)) this.pending.delete(id);
    return true;
  }

  private windowOf(sizeClass: number): Window {
    return sizeClass === SMALL_CLASS ? this.small : this.large;
  }

  /** Returns false if the read has to wait. */
  private send(read: PendingRead, key: Key, slot: number): boolean {
    const { routes } = this.context;
    const reader = read.reader as Reader;
    // While no large value is on its way there is room for any, which saves a lone read the second round trip.
    const sizeClass = this.large.reservedBytes === 0 && read.sizeClass === SMALL_CLASS ? LARGEST_CLASS : read.sizeClass;
    const window = this.windowOf(sizeClass);
    const fits = window.reservedBytes + bytesOfClass(sizeClass) <= WINDOW_BYTES;
    if (!fits || !reader.hasRoom) {
      window.isFull ||= !fits;
      this.waitsForRoom = true;
      return false;
    }
    if (!routes.toLmaster(key.partition).open || !routes.mayAskFor(key) || !this.context.leaseRunsOrRetry())
      return false;
    read.sentClass = sizeClass;
    window.reservedBytes += bytesOfClass(sizeClass);
    const [link, routing] = this.seeking.firstHop(key, slot);
    const flags = routing | (reader.peeks ? Flag.peek : 0) | (sizeClass << Flag.sizeClassShift);
    link.write(head(Peer.read, flags, routes.self), read.id, 0, NO_NODE, key, NO_SLICE);
    return true;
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
    // A replicated record's copy may since have become a backup of a change that has not taken effect.
    const cameRound =
      frame.c === self &&
      slot !== 0 &&
      table.hasCopy(slot) &&
      !this.context.isMarked(slot, Mark.hollow) &&
      !isReplicated(key);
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
    if (slot !== 0 && !this.backups.isBackedUp(slot)) {
      const frames = this.awaitingBackups.get(slot) ?? [];
      frames.push(frame.clone());
      this.awaitingBackups.set(slot, frames);
    } else if (!link.isBusy && this.context.leaseRunsOrRetry()) {
      const value = slot === 0 ? NO_SLICE : this.table.snapshot(slot);
      if (value.length > bytesOfClass(frame.flags >> Flag.sizeClassShift || LARGEST_CLASS))
        return link.write(head(Peer.readReply, Flag.oversize), frame.a, value.length, 0, EMPTY_SLICE, NO_SLICE);
      if (slot !== 0 && (frame.flags & Flag.peek) === 0 && this.delegation.lend(slot, link, frame.a)) return;
      link.write(head(Peer.readReply), frame.a, 0, 0, EMPTY_SLICE, value);
    } else {
      this.stalled.push(frame.clone());
    }
  }

  onReply(frame: Frame): void {
    const read = this.pending.get(frame.a);
    if (read === undefined || read.sentClass === 0) return;
    const { reader, sentClass } = read;
    const isOversize = (frame.flags & Flag.oversize) !== 0;
    const length = isOversize ? frame.b : frame.value.length;
    const fits = length <= bytesOfClass(sentClass);
    expect(length <= VALUE_BYTES_MAX && !(isOversize && fits), 'a reply to a read with a wrong length');
    this.windowOf(sentClass).reservedBytes -= bytesOfClass(sentClass);
    read.sentClass = 0;
    // An owner of the first release sends a value of any length.
    if (reader !== undefined && (isOversize || (!fits && !reader.hasRoom))) {
      read.sizeClass = classOfLength(length);
      this.large.waiting.add(read);
      this.waitsForRoom = true;
      return;
    }
    this.pending.delete(frame.a);
    reader?.answer(frame.value);
  }

  forgetGeneration(): void {
    this.stalled = [];
    this.awaitingBackups.clear();
    this.small.reservedBytes = 0;
    this.large.reservedBytes = 0;
    for (const read of this.pending.values()) {
      read.sentClass = 0;
      if (read.reader === undefined) this.pending.delete(read.id);
      else this.windowOf(read.sizeClass).waiting.add(read);
    }
  }

  /** Returns whether some read still waits for room. */
  work(): boolean {
    if (!this.waitsForRoom) return false;
    this.waitsForRoom = false;
    this.resume();
    return this.waitsForRoom;
  }

  onBackedUp(slot: number): void {
    const frames = this.awaitingBackups.size === 0 ? undefined : this.awaitingBackups.get(slot);
    if (frames === undefined) return;
    this.awaitingBackups.delete(slot);
    for (const frame of frames) this.onRead(frame, this.key.load(frame.key));
  }

  /** Tries again what waited for an lmaster, for the lease or for room. */
  resume(): void {
    if (this.stalled.length > 0) {
      for (const frame of this.stalled.splice(0)) this.onRead(frame, this.key.load(frame.key));
    }
    this.sendWaiting(this.large);
    this.sendWaiting(this.small);
  }

  private sendWaiting(window: Window): void {
    window.isFull = false;
    for (const read of window.waiting) {
      const key = this.key.load(read.key);
      if (this.send(read, key, this.table.find(key))) window.waiting.delete(read);
      else if (window.isFull) return;
    }
  }
}
