import { RecordNotice } from '../../api/operations.js';
import type { LeaseBoard } from '../lease-board.js';
import { isReplicated, Key } from '../store/key.js';
import { IndexAt } from '../store/layout.js';
import type { Table } from '../store/table.js';
import {
  DATABASE_ID_BYTES,
  EMPTY_SLICE,
  Frame,
  head,
  MalformedFrameError,
  NO_SLICE,
  NO_VALUE,
  type Slice,
} from '../wire/frame.js';
import { readWholeFrames } from '../wire/frame-reader.js';
import { FrameBuffer } from '../wire/frame-writer.js';
import { type CallEffects, CallExecutor } from './call-executor.js';
import { Calls } from './calls.js';
import { Delegation } from './delegation.js';
import type { FunctionTable } from './functions.js';
import { Listing } from './listing.js';
import { HolderEntries } from '../files/holder-entries.js';
import { Watches } from './watches.js';
import { ShardContext, type ShardEnvironment } from './context.js';
import { Directory } from './directory.js';
import { Eviction } from './eviction.js';
import { Handover } from './handover.js';
import { expect, Peer } from '../wire/peer-frames.js';
import { Ownership } from './ownership.js';
import { Reads } from './reads.js';
import { Recovery } from './recovery.js';
import { Replication } from './replication/replication.js';
import { type Link, type Roster, Routes } from './routes.js';
import { Seeking } from './seeking.js';
import { Vacuum } from './vacuum.js';

/** A peer's mistake can leave a record without an owner, and a frame that seeks one would then never end. */
const LOOPBACK_HOPS_MAX = 100_000;

export interface ShardIdentity {
  shardIndex: number;
  shardCount: number;
  hashSecret: readonly [number, number];
}

export interface ShardSettings {
  functions: FunctionTable;
  migrateAfterCalls: number;
  delegations: boolean;
  shareModes: boolean;
  oplocks: boolean;
}

/**
 * One shard's record protocol, without I/O. Frames come in through `receive`. After any call the owner runs `work`,
 * and then sends what the links in `context.routes` hold.
 */
export class RecordShard {
  readonly context: ShardContext;
  readonly ownership: Ownership;
  readonly reads: Reads;
  readonly recovery: Recovery;
  readonly vacuum: Vacuum;
  readonly directory: Directory;
  readonly calls: Calls;
  readonly executor: CallExecutor;
  readonly holderEntries: HolderEntries;
  readonly watches: Watches;
  readonly listing: Listing;
  readonly replication: Replication;
  /** Takes the frames that are for the node and not for a partition. */
  onNodeFrame: (frame: Frame, from: Link) => void = () => {};
  private readonly delegation: Delegation;
  private deferred: (() => void)[] = [];
  /** A node has lost its seat since the last recovery that finished. */
  private hasLostNode = false;
  private toSweep: Slice[] = [];
  private readonly seeking: Seeking;
  private readonly handover: Handover;
  private readonly eviction: Eviction;
  private readonly key: Key;
  private readonly ownFrames = new FrameBuffer();
  private readonly ownFrame = new Frame();
  private loopbackIsBroken = false;

  constructor(
    readonly identity: ShardIdentity,
    readonly settings: ShardSettings,
    table: Table,
    lease: LeaseBoard,
    env: ShardEnvironment,
  ) {
    const context = new ShardContext(table, lease, env, identity.shardIndex, identity.shardCount);
    this.context = context;
    this.key = this.newKey();
    this.delegation = new Delegation(context, settings.delegations);
    this.ownership = new Ownership(context, this.delegation, () => this.replication);
    this.directory = new Directory(context, this.ownership);
    this.seeking = new Seeking(context, this.directory, this.ownership);
    const effects: CallEffects = {
      store: (slot, value) => this.store(slot, value),
      trigger: (slot) => this.watches.notify(slot, RecordNotice.triggered),
    };
    this.replication = new Replication(
      context,
      {
        ...effects,
        seeking: this.seeking,
        raiseRsn: (slot) => this.ownership.raiseRsn(slot),
        advance: (queue) => this.ownership.advance(queue),
        advanceAll: () => this.ownership.advanceAll(),
        resumeReads: (slot) => this.reads.onBackedUp(slot),
      },
      this.newKey(),
    );
    this.reads = new Reads(context, this.seeking, this.delegation, this.replication.backups, this.newKey());
    this.recovery = new Recovery(context, this.directory, this.ownership, {
      onAllReported: () => {
        this.delegation.onAllReported();
        this.calls.onAllReported();
      },
      onOwnedList: (key) => {
        if (this.hasLostNode) this.toSweep.push(key.clone());
      },
    });
    this.watches = new Watches(context, this.ownership, this.newKey());
    this.executor = new CallExecutor(
      context,
      this.ownership,
      this.seeking,
      effects,
      settings.functions,
      settings.migrateAfterCalls,
      this.newKey(),
    );
    this.calls = new Calls(context, this.ownership, this.seeking, this.executor, this.replication, this.newKey());
    const later = (action: () => void): void => this.later(action);
    this.holderEntries = new HolderEntries(context, this.calls, this.recovery, settings, later, this.newKey());
    this.listing = new Listing(context);
    this.vacuum = new Vacuum(context, this.directory, this.ownership, this.replication);
    this.handover = new Handover(context, this.replication);
    this.eviction = new Eviction(context, (slot) =>
      this.replication.askIfSpare(slot, this.key.load(table.keyOf(slot))),
    );
  }

  newKey(): Key {
    return new Key(...this.identity.hashSecret);
  }

  /**
   * Starts a generation. Every frame of the last one that has not been received is lost, and its asker asks again
   * (invariant C3).
   */
  install(roster: Roster): void {
    const { context, identity } = this;
    const before = context.routes;
    context.table.index[IndexAt.generation] = roster.generation;
    this.enter(new Routes(roster, identity.shardIndex, identity.shardCount));
    this.replication.startGeneration(before);
    this.hasLostNode ||= before.roster.members.some(({ id, since }) => !context.routes.hasStayedSince(id, since));
    this.recovery.start();
    this.executor.startGeneration();
    this.holderEntries.supply();
    this.watches.startGeneration();
    this.ownership.advanceAll();
  }

  /** The node has been excluded. Its records go (invariant C4); its waiters stay for the next generation. */
  discard(): void {
    const { context } = this;
    const { table, queues } = context;
    this.enter(context.noRoutes());
    this.vacuum.forgetAll();
    this.delegation.discard();
    this.executor.discard();
    this.calls.discard();
    this.holderEntries.discard();
    const tellCallers = this.replication.discard();
    const waiting = queues
      .active()
      .map((queue) => ({ key: table.keyOf(queue.slot).clone(), waiters: queue.takeAll() }));
    for (const queue of queues.active()) queues.close(queue);
    table.wipe();
    tellCallers();
    for (const { key, waiters } of waiting) {
      for (const waiter of waiters) this.ownership.enqueue(this.key.load(key), waiter, true);
    }
  }

  private enter(routes: Routes): void {
    this.context.routes = routes;
    this.directory.floors.reset(routes.roster.countFloor);
    for (const queue of this.context.queues.active()) queue.forgetGeneration();
    this.toSweep = [];
    this.reads.forgetGeneration();
    this.delegation.forgetGeneration();
    this.calls.forgetGeneration();
    this.executor.forgetGeneration();
    this.watches.forgetGeneration();
    this.listing.forgetGeneration();
    this.replication.forgetGeneration();
    this.recovery.abandon();
    this.handover.abandon();
    this.eviction.forgetGeneration();
    this.loopbackIsBroken = false;
  }

  /** Makes an empty record for a new key whose home is here, with no frame. Returns whether it did. */
  createAtHome(key: Key): boolean {
    if (isReplicated(key)) return false;
    this.vacuum.trimNewRecords();
    return this.directory.createAtHome(key);
  }

  /** Writes for the holder of a record. Returns false, with nothing changed, if there is no room. */
  store(slot: number, value: Slice): boolean {
    if (!this.context.table.store(slot, value, false)) return false;
    if (value.length === NO_VALUE) this.vacuum.note(slot);
    this.watches.notify(slot, RecordNotice.changed);
    return true;
  }

  /** Runs `action` in this turn, but outside the step that is under way. */
  later(action: () => void): void {
    this.deferred.push(action);
  }

  /** For the time that `ShardEnvironment.wakeAt` asked for. */
  tick(): void {
    this.ownership.tick();
    this.reads.resume();
    this.listing.resume();
    this.calls.tick();
    this.holderEntries.tick();
    this.vacuum.tick();
    this.replication.tick();
  }

  /** Does a slice of background work and handles the shard's frames to itself. Returns whether to call it again soon. */
  work(slotsMax: number): boolean {
    const loopback = this.context.routes.loopback;
    for (;;) {
      for (let hops = 0; loopback.wordCount > 0; hops++) {
        if (hops === LOOPBACK_HOPS_MAX) this.breakLoopback('a frame that goes round in circles');
        const frames = this.ownFrames;
        loopback.swap(frames);
        readWholeFrames(frames.memory, frames.wordCount * 4, this.ownFrame, this.receiveOwn);
        frames.clear();
      }
      if (this.deferred.length > 0) for (const action of this.deferred.splice(0)) action();
      this.context.endTurn();
      const recovering = this.recovery.work(slotsMax);
      const leaving = this.handover.work(slotsMax);
      const replicating = this.replication.work(slotsMax);
      const evicting = this.eviction.work(slotsMax);
      this.calls.confirmations.work();
      const isBlocked = this.ownership.retryBlocked();
      const readsWait = this.reads.work();
      this.listing.work();
      const sending = (isBlocked || readsWait) && this.context.routes.flushMakesRoom;
      if (this.vacuum.work(slotsMax) || recovering || leaving || replicating || evicting || sending) return true;
      if (loopback.wordCount === 0 && this.deferred.length === 0) return false;
    }
  }

  /** A frame to itself may pass on a peer's mistake. Then the loopback breaks, as any other link would. */
  private readonly receiveOwn = (frame: Frame): void => {
    const { routes } = this.context;
    try {
      if (!this.loopbackIsBroken) this.receive(frame, routes.loopback);
    } catch (error) {
      if (!(error instanceof MalformedFrameError)) throw error;
      this.breakLoopback(error.message);
    }
  };

  private breakLoopback(cause: string): void {
    const { routes, env } = this.context;
    this.loopbackIsBroken = true;
    env.wantGeneration(routes.generation, `the record protocol was broken by ${cause}`);
  }

  /** Throws `MalformedFrameError` for a frame that breaks the protocol. */
  receive(frame: Frame, from: Link): void {
    if (frame.type >= Peer.message) return this.onNodeFrame(frame, from);
    if (frame.type === Peer.list) return this.listing.onList(frame, from);
    if (frame.key.length === 0) return this.receiveKeyless(frame, from);
    const key = this.key.load(frame.key);
    const { shardIndex, shardCount } = this.identity;
    expect(key.length >= DATABASE_ID_BYTES && key.partition % shardCount === shardIndex, 'a key of another shard');
    if (frame.node !== 0) this.context.routes.to(frame.node, key.partition);
    switch (frame.type) {
      case Peer.request:
        return this.directory.onRequest(key, from.node, false, frame.flags);
      case Peer.forward:
        return this.ownership.onForward(frame, key);
      case Peer.grant:
        return this.ownership.onGrant(frame, key, from);
      case Peer.try:
        return this.directory.onRequest(key, from.node, true, frame.flags);
      case Peer.probe:
        return this.seeking.onProbe(frame, key);
      case Peer.probed:
        return this.directory.onProbed(frame, key);
      case Peer.refuse:
        return this.ownership.onRefuse(frame, key);
      case Peer.read:
        return this.reads.onRead(frame, key);
      case Peer.lend:
        this.delegation.onLend(frame, key, from);
        return this.reads.onReply(frame);
      case Peer.revoke:
        return this.delegation.onRevoke(key, from);
      case Peer.revoked:
        return this.delegation.onConfirmed(key, from);
      case Peer.call:
        return this.executor.onCall(frame, key);
      case Peer.withdrawCall:
        return this.executor.onWithdraw(frame, key);
      case Peer.watch:
        return this.watches.onWatch(key, from.node);
      case Peer.unwatch:
        return this.watches.onUnwatch(key, from.node);
      case Peer.notice:
        return this.watches.onNotice(frame, key);
      case Peer.offer:
        return this.ownership.onOffer(key);
      case Peer.purge:
        return this.vacuum.onPurge(frame, key, from);
      case Peer.purged:
        return this.vacuum.onPurged(frame, key, from);
      case Peer.report:
        return this.recovery.onReport(frame, key, from);
      case Peer.piece:
        return this.recovery.onPiece(frame, key, from);
      case Peer.promote:
        return this.recovery.onPromote(frame, key, from);
      default:
        return this.replication.receive(frame, key, from);
    }
  }

  private receiveKeyless(frame: Frame, from: Link): void {
    switch (frame.type) {
      case Peer.readReply:
        return this.reads.onReply(frame);
      case Peer.callReply:
        return this.calls.onReply(frame, from);
      case Peer.callConfirmed:
        return this.executor.onConfirmedBy(from, frame.a);
      case Peer.listed:
        return this.listing.onListed(frame);
      case Peer.reported:
        from.reported = true;
        return;
      case Peer.open:
        return this.onOpen(from);
      case Peer.flush:
        return from.write(head(Peer.flushed), frame.a, 0, 0, EMPTY_SLICE, NO_SLICE);
      case Peer.flushed:
        return this.context.onFlushed(frame.a);
      case Peer.keepAlive:
        return;
      default:
        return this.replication.receiveKeyless(frame, from);
    }
  }

  private onOpen(from: Link): void {
    const { routes, env } = this.context;
    expect(!from.open, 'a link opens once');
    from.open = true;
    this.ownership.advanceAll();
    this.reads.resume();
    this.calls.resume();
    this.listing.resume();
    this.replication.holdWrites.resume();
    if (!routes.links.every((link) => link.open)) return;
    this.hasLostNode = false;
    for (const key of this.toSweep.splice(0)) this.holderEntries.sweep(key);
    env.recovered(routes.generation);
    this.replication.onRecovered();
    if (routes.leaving) this.handover.start();
  }
}
