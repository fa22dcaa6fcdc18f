import type { LeaseBoard } from '../lease-board.js';
import { Mark, Note } from './notes.js';
import { EXTERNAL_HOLDER, Lock, Slot } from '../store/layout.js';
import type { Table } from '../store/table.js';
import { EMPTY_SLICE, head, NO_SLICE } from '../wire/frame.js';
import { expect, Peer } from '../wire/peer-frames.js';
import { Queues } from './queue.js';
import { Routes } from './routes.js';

/** What a shard's protocol asks of its surroundings. */
export interface ShardEnvironment {
  /** Calls `RecordShard.tick` no later than this. */
  wakeAt(timeMs: number): void;
  wantGeneration(generation: number, reason: string): void;
  /** Every lmaster that this shard deals with takes requests. */
  recovered(generation: number): void;
  /** After `recovered`: the shards that it deals with have made their backups, those on this one included. */
  backedUp(generation: number): void;
  /** More nodes have been lost than replicated records had backups. */
  backupsOverrun(generation: number): void;
  /** The shard is leaving, and every record that it owned has arrived elsewhere. */
  handedOver(generation: number): void;
}

/** How often work that waits for the lease looks again. */
const LEASE_POLL_MS = 5;

/** What the parts of a shard's protocol share. */
export class ShardContext {
  readonly queues: Queues;
  routes: Routes;
  /** Asks for a record back from `EXTERNAL_HOLDER`. True if it is back; otherwise its release is reported as a thread's is. */
  recallExternal: (slot: number) => boolean = () => false;
  private turnTimeMs = -1;
  migrationsIn = 0;
  migrationsOut = 0;
  delegations = 0;
  revocations = 0;
  private flushCount = 0;

  constructor(
    readonly table: Table,
    readonly lease: LeaseBoard,
    readonly env: ShardEnvironment,
    readonly shardIndex: number,
    readonly shardCount: number,
  ) {
    this.queues = new Queues(table);
    this.routes = this.noRoutes();
  }

  /** For a node that is in no generation. Its one link never opens, so every request waits. */
  noRoutes(): Routes {
    const members = [{ id: 0, shards: this.shardCount, since: 0, presentSince: 0, leaving: false, isDiskHung: false }];
    return new Routes(
      {
        generation: 0,
        self: 0,
        members,
        electorates: [],
        byLock: false,
        isForced: false,
        protocolMinor: 0,
        countFloor: 0,
      },
      this.shardIndex,
      this.shardCount,
    );
  }

  /** The time, read once in a turn and cut to 31 bits, for hints. Reading the clock costs as much as a look-up. */
  get stampMs(): number {
    if (this.turnTimeMs < 0) this.turnTimeMs = this.lease.now() & 0x7fffffff;
    return this.turnTimeMs;
  }

  endTurn(): void {
    this.turnTimeMs = -1;
  }

  /** As `Table.seize`, for a record that may be in a TDB file. */
  seize(slot: number): boolean {
    return this.table.seize(slot) || (this.table.holderOf(slot) === EXTERNAL_HOLDER && this.recallExternal(slot));
  }

  /** Checks the lease (invariant C1). If it has lapsed, the shard is woken soon to check again. */
  leaseRunsOrRetry(): boolean {
    if (this.lease.runs()) return true;
    this.env.wakeAt(this.lease.now() + LEASE_POLL_MS);
    return false;
  }

  /** Calls back once all that this shard has sent so far has been handled, unless the generation ends first. */
  flushLinks(onFlushed: () => void): void {
    const { links, flushes } = this.routes;
    flushes.set(++this.flushCount, { answersDue: links.length, onFlushed });
    for (const link of links) link.write(head(Peer.flush), this.flushCount, 0, 0, EMPTY_SLICE, NO_SLICE);
  }

  onFlushed(id: number): void {
    const flush = this.routes.flushes.get(id);
    expect(flush !== undefined, 'an answer to no flush');
    if (--flush.answersDue > 0) return;
    this.routes.flushes.delete(id);
    flush.onFlushed();
  }

  /** Whether this shard is the record's lmaster and knows where it is. */
  isListed(slot: number): boolean {
    const generation = this.routes.generation;
    return generation !== 0 && this.table.index[slot + Note.listedIn] === generation;
  }

  isMarked(slot: number, mark: number): boolean {
    return (this.table.index[slot + Note.marks] & mark) !== 0;
  }

  setMarks(slot: number, mask: number, marks: number): void {
    const index = this.table.index;
    index[slot + Note.marks] = (index[slot + Note.marks] & ~mask) | marks;
  }

  freeIfUnused(slot: number): void {
    const table = this.table;
    if (table.hasCopy(slot) || table.index[slot + Slot.queue] !== 0 || this.isListed(slot)) return;
    if (!this.isMarked(slot, Mark.vacuumListed) && !table.has(slot, Lock.watched)) table.remove(slot);
  }
}
