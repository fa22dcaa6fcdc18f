import { assert } from '../assert.js';
import { isReplicated, type Key } from '../store/key.js';
import { IndexAt, Lock, RSN_COUNT_HIGH, RSN_COUNT_MAX, Slot } from '../store/layout.js';
import type { Table } from '../store/table.js';
import { type Frame, head, NO_SLICE } from '../wire/frame.js';
import type { ShardContext } from './context.js';
import type { Delegation } from './delegation.js';
import { expect, Flag, Peer } from '../wire/peer-frames.js';
import { Mark, Note } from './notes.js';
import type { Queue, Waiter } from './queue.js';
import type { Hold } from './replication/hold.js';
import type { Replication } from './replication/replication.js';
import { isTurn, slotFor } from './room.js';
import type { Link } from './routes.js';

/** How long a record serves this node while another waits for it. The bound gives every waiter its turn (invariant R2). */
const TURN_MS = 1;
/** A record that is wanted back this soon after it left is hot. */
const HOT_WITHIN_MS = 2;
/** A turn with fewer grants than this was not worth lingering for. */
const HOT_GRANTS_MIN = 8;
/** A turn with this many is doubled, once. At such a rate the time that a record spends on its way costs the most. */
const BUSY_GRANTS_MIN = 1000;
/** A longer value stays here while the link to its next owner is busy. */
const PROMPT_VALUE_BYTES_MAX = 16 * 1024;

/** A node's part in the life of each record: it asks for it, serves its waiters in order, and passes it on. */
export class Ownership {
  /** Called for a record that is owned and may have no value. */
  onEmpty: (slot: number) => void = () => {};
  /** Called for a record that is about to be owned, before any thread can lock it. */
  onArrival: (slot: number) => void = () => {};
  private readonly table: Table;
  /** Queues that wait for a time or for the lease. */
  private sleeping = new Set<Queue>();
  /** Queues that wait for room in a link or a ring. */
  private blocked = new Set<Queue>();

  /** Called with a probe that has waited, once the record is free to leave. */
  onProbeResumed: (probe: Frame) => void = () => {};

  constructor(
    private readonly context: ShardContext,
    private readonly delegation: Delegation,
    /** It is made later, since it has a use for this. */
    private readonly replication: () => Replication,
  ) {
    this.table = context.table;
    delegation.onRevoked = (slot) => this.released(slot);
  }

  enqueue(key: Key, waiter: Waiter, force = false): void {
    const slot = force ? this.table.findOrInsert(key, true) : slotFor(this.table, key, waiter.deletes);
    if (slot === 0) return waiter.refuse('FULL');
    const queue = this.context.queues.open(slot);
    if (waiter.impatient && queue.first !== undefined) return waiter.refuse('BUSY');
    waiter.sinceMs ||= this.context.stampMs;
    queue.push(waiter);
    this.advance(queue);
  }

  /** Returns false if the waiter has had its answer already. */
  withdraw(waiter: Waiter): boolean {
    const queue = waiter.queue;
    if (queue === undefined) return false;
    queue.remove(waiter);
    this.advance(queue);
    return true;
  }

  /** A holder has let go. The slot may have been reused since, which does no harm. */
  released(slot: number): void {
    const queue = this.context.queues.peek(slot);
    if (queue !== undefined) this.advance(queue);
    else if (this.table.has(slot, Lock.orphaned) && this.table.holderOf(slot) === 0) this.table.remove(slot);
  }

  advanceAll(): void {
    for (const queue of this.context.queues.active()) if (queue.slot !== 0) this.advance(queue);
  }

  tick(): void {
    if (this.sleeping.size === 0) return;
    const queues = this.sleeping;
    this.sleeping = new Set();
    for (const queue of queues) if (queue.slot !== 0) this.advance(queue);
  }

  /** Returns whether some queue still waits for room. */
  retryBlocked(): boolean {
    if (this.blocked.size === 0) return false;
    const queues = this.blocked;
    this.blocked = new Set();
    for (const queue of queues) if (queue.slot !== 0) this.advance(queue);
    return this.blocked.size > 0;
  }

  /** Does whatever can be done for the record now. Every change to a queue ends here. */
  advance(queue: Queue): void {
    const { slot, owner } = queue;
    let watched = false;
    if (this.table.isOwned(slot)) watched = this.serve(queue);
    if (!this.table.isOwned(slot)) this.ask(queue);
    if (owner.probe !== undefined && !this.isTiedDown(queue)) {
      this.onProbeResumed(owner.probe);
      owner.probe = undefined;
    }
    if (!watched && owner.probe === undefined) this.table.clearFlag(slot, Lock.queued);
    if (!queue.isIdle) return;
    this.context.queues.close(queue);
    this.context.freeIfUnused(slot);
  }

  /** Returns whether threads must stay barred, and the holder report its unlock. */
  private serve(queue: Queue): boolean {
    const { context } = this;
    const { slot, owner } = queue;
    const replication = this.table.has(slot, Lock.replicated) ? this.replication() : undefined;
    for (;;) {
      const waiter = queue.first;
      const turnRuns = owner.isTimed && this.turnRuns(queue);
      if (waiter === undefined && (!owner.hasSuccessor || owner.lingers)) return false;
      if (!context.seize(slot) || (owner.hold !== undefined && waiter?.impatient === true)) {
        if (waiter?.impatient !== true) return true;
        queue.remove(waiter);
        waiter.refuse('BUSY');
        continue;
      }
      // Read-only copies are called in before any write (invariant R5). And while a probe waits for a pinned record,
      // more calls would keep it pinned for ever.
      if (this.delegation.revoke(slot) || (owner.probe !== undefined && owner.pins > 0)) return true;
      if (replication?.isBarred(queue) === true) return true;
      const isBlocked = waiter?.outlet?.isBusy === true;
      const isTurnOver =
        owner.hasSuccessor && ((!turnRuns && !owner.owesTurn) || replication?.mayGrant(queue) === false);
      const mayServe = waiter !== undefined && !isBlocked && !isTurnOver;
      const lockEpoch = mayServe ? context.lease.lockEpoch : 0;
      // Nothing is granted without a lease (invariant C1), but the record may still be passed on.
      if (!mayServe || !context.leaseRunsOrRetry()) {
        if (!owner.hasSuccessor) {
          (isBlocked ? this.blocked : this.sleeping).add(queue);
          return true;
        }
        if (queue.visitorCount > 0 && !owner.hasServedVisitors) this.serveVisitors(queue);
        if (owner.pins > 0 || this.waitsForLink(queue) || replication?.backups.isBackedUp(slot) === false) return true;
        this.passOn(queue, owner.next, 0);
        return false;
      }
      if (!waiter.proposes && replication?.backups.isBackedUp(slot) === false) return true;
      queue.remove(waiter);
      owner.owesTurn = false;
      this.grant(slot, waiter, lockEpoch);
    }
  }

  private waitsForLink(queue: Queue): boolean {
    const { table, context } = this;
    if (table.storedValue(queue.slot).length <= PROMPT_VALUE_BYTES_MAX) return false;
    if (!context.routes.to(queue.owner.next, table.partitionOf(queue.slot)).isBusy) return false;
    this.blocked.add(queue);
    return true;
  }

  private grant(slot: number, waiter: Waiter, lockEpoch: number): void {
    assert(this.isOwnedAndFree(slot), 'R1: only the owner grants a record, and to one holder at a time');
    if (!waiter.overwrites && !this.table.settle(slot)) return waiter.refuse('FULL');
    this.raiseRsn(slot);
    waiter.serve(slot, lockEpoch);
  }

  private isOwnedAndFree(slot: number): boolean {
    return this.table.isOwned(slot) && this.table.holderOf(slot) === 0;
  }

  /** Once for each stay, or a call could trail a hot record for ever, or hold it here for ever. */
  private serveVisitors(queue: Queue): void {
    queue.owner.hasServedVisitors = true;
    if (!this.context.lease.runs()) return;
    for (const visitor of queue.takeVisitors()) {
      if (visitor.outlet?.isBusy === true) queue.push(visitor);
      else this.grant(queue.slot, visitor, 0);
    }
  }

  /** Whether the record cannot leave yet. If it is lent, this calls the copies in. */
  isTiedDown(queue: Queue): boolean {
    const { slot, owner } = queue;
    if (this.delegation.revoke(slot) || owner.pins > 0 || owner.proposal !== undefined) return true;
    return this.table.has(slot, Lock.unbacked) && !this.replication().backups.isBackedUp(slot);
  }

  private turnRuns(queue: Queue): boolean {
    const { context } = this;
    const { owner } = queue;
    const isOver = owner.turnEndsAtMs === 0 || context.lease.now() >= owner.turnEndsAtMs;
    if (isOver && !(owner.lingers && this.lingerOn(queue))) return false;
    if (owner.lingers) {
      this.sleeping.add(queue);
      context.env.wakeAt(owner.turnEndsAtMs);
    }
    return true;
  }

  /** At the end of a turn for which the record lingered. Returns whether it stays for one more. */
  private lingerOn({ slot, owner }: Queue): boolean {
    const grants = this.table.index[slot + Slot.rsnCount] - owner.countAtArrival;
    if (grants < HOT_GRANTS_MIN) this.context.setMarks(slot, Mark.cooling, Mark.cooling);
    const secondEndsAtMs = owner.turnEndsAtMs + TURN_MS;
    const stays = grants >= BUSY_GRANTS_MIN && !owner.hadSecondTurn && this.context.lease.now() < secondEndsAtMs;
    if (stays) owner.lingerForSecondTurn(secondEndsAtMs);
    else owner.endLingeringTurn();
    return stays;
  }

  /** The RSN is the fence, so this comes before every grant (invariant R3). */
  raiseRsn(slot: number): void {
    this.table.raiseRsn(slot);
    const count = this.table.index[slot + Slot.rsnCount];
    if (count < RSN_COUNT_HIGH) return;
    assert(count < RSN_COUNT_MAX, 'R3: a generation ends before its fences run out');
    this.context.env.wantGeneration(this.context.routes.generation, 'a record is running out of fences');
  }

  /** Sends a seized record to its next owner. The copy stays, in case the record is dropped with its generation. */
  passOn(queue: Queue, node: number, flags: number): void {
    const { table, context } = this;
    const { slot, owner } = queue;
    assert(this.isOwnedAndFree(slot), 'R1: only the owner passes a record on, and never from under a holder');
    assert(owner.pins === 0, 'B5: a record leaves only when the replies to its calls are confirmed');
    assert(owner.proposal === undefined, 'H1: a record leaves only when its backups have it');
    const index = table.index;
    const link = context.routes.to(node, table.partitionOf(slot));
    this.raiseRsn(slot);
    table.setFlag(slot, Lock.away);
    if (table.has(slot, Lock.replicated)) this.replication().onDeparture(queue, link);
    const generation = index[slot + Slot.rsnGeneration];
    // The next owner's RSN is above that of the copy that stays here (invariant R1).
    const count = index[slot + Slot.rsnCount] + 1;
    link.write(head(Peer.grant, flags), 0, generation, count, table.keyOf(slot), table.storedValue(slot));
    context.setMarks(slot, Mark.sentTo | Mark.trail | Mark.unshared, node | Mark.trail);
    index[slot + Note.stamp] = context.stampMs;
    context.migrationsOut++;
    owner.depart();
    if (queue.visitorCount > 0) for (const visitor of queue.takeVisitors()) visitor.moveOn?.(slot);
  }

  private ask(queue: Queue): void {
    const { table, context } = this;
    const { slot, first, asker, owner } = queue;
    if ((first === undefined && !asker.invited) || asker.trying !== undefined) return;
    const lmaster = context.routes.toLmaster(table.partitionOf(slot));
    if (!lmaster.open || context.routes.leaving || !context.routes.mayAskFor(table.keyOf(slot))) return;
    // An lmaster of the first release does not know a turn by its key.
    const flags = first?.deletes === true || isTurn(table.keyOf(slot)) ? Flag.forced : 0;
    if (first?.impatient === true) {
      asker.beginTry(first);
      lmaster.write(head(Peer.try, flags), 0, 0, 0, table.keyOf(slot), NO_SLICE);
    } else if (!asker.requested) {
      asker.beginRequest();
      owner.lingers = first !== undefined && this.isHot(slot);
      lmaster.write(head(Peer.request, flags), 0, 0, 0, table.keyOf(slot), NO_SLICE);
    }
  }

  private isHot(slot: number): boolean {
    const index = this.table.index;
    const marks = index[slot + Note.marks];
    if ((marks & Mark.delegated) !== 0) {
      index[slot + Note.marks] = marks & ~Mark.delegated;
      return false;
    }
    if ((marks & Mark.trail) === 0 || ((this.context.stampMs - index[slot + Note.stamp]) & 0x7fffffff) > HOT_WITHIN_MS)
      return false;
    if ((marks & Mark.cooling) === 0) return true;
    index[slot + Note.marks] = marks - (1 << Mark.coolingShift);
    return false;
  }

  /** The queue of a record that this node has asked for. */
  private askedQueue(key: Key): Queue {
    const slot = this.table.find(key);
    const queue = slot === 0 ? undefined : this.context.queues.peek(slot);
    expect(queue !== undefined && queue.asker.awaitsAnswer, 'an answer to no request');
    return queue;
  }

  onForward(frame: Frame, key: Key): void {
    const slot = this.table.find(key);
    expect(slot !== 0, 'a successor for an unknown record');
    this.context.routes.to(frame.node, key.partition);
    const queue = this.context.queues.open(slot);
    expect(!queue.owner.hasSuccessor, 'a second successor');
    const startsTurn = !queue.owner.lingers && queue.first !== undefined;
    queue.owner.setSuccessor(frame.node, startsTurn ? this.context.lease.now() + TURN_MS : 0);
    this.advance(queue);
  }

  onGrant(frame: Frame, key: Key, from: Link): void {
    const { table, context } = this;
    const queue = this.askedQueue(key);
    const { slot, asker, owner } = queue;
    // Invariants R1 and C3. The frame is a peer's word, so it is refused and not asserted.
    expect(!table.isOwned(slot) && frame.b === context.routes.generation && frame.c > 0, 'a grant out of turn');
    const wasInvited = asker.invited;
    asker.onGranted((frame.flags & Flag.tried) !== 0);
    table.storeOrSpill(slot, frame.value, wasInvited);
    table.setRsn(slot, frame.b, frame.c);
    if (table.has(slot, Lock.spilled) && !owner.hasSuccessor && !wasInvited) {
      from.write(head(Peer.offer), 0, 0, 0, key, NO_SLICE);
    }
    if ((frame.flags & Flag.created) === 0) context.migrationsIn++;
    owner.arrive(frame.c, queue.first !== undefined);
    table.index[slot + Note.callRun] = 0;
    if (owner.isTimed) owner.turnEndsAtMs = context.lease.now() + TURN_MS;
    this.becomeOwner(slot, from.takeHold());
    this.advance(queue);
  }

  /** For the newest copy of a record that has no owner. */
  promote(slot: number): void {
    const hold = isReplicated(this.table.keyOf(slot)) ? this.replication().restoredHold(slot) : undefined;
    // The new generation puts the RSN, and so the next fence, above all that the lost owner can have used (invariant R3).
    this.table.raiseRsn(slot);
    this.becomeOwner(slot, hold);
    this.released(slot);
  }

  /** The caller advances the record's queue, if it has one. */
  becomeOwner(slot: number, hold?: Hold): void {
    const { index } = this.table;
    assert(!this.table.isOwned(slot), 'R1: a record comes only to a node that does not own it');
    assert(
      index[slot + Slot.rsnGeneration] >= index[IndexAt.generation],
      "R3: a new owner's fences are above those of earlier generations",
    );
    // Waiters that are queued go before any thread that comes by.
    if (this.context.queues.peek(slot) !== undefined) this.table.setFlag(slot, Lock.queued);
    this.context.setMarks(slot, Mark.trail | Mark.hollow, 0);
    this.onArrival(slot);
    if (isReplicated(this.table.keyOf(slot))) this.replication().onArrival(slot, hold);
    this.table.clearFlag(slot, Lock.away);
    if (this.table.isEmpty(slot)) this.onEmpty(slot);
  }

  onRefuse(frame: Frame, key: Key): void {
    const queue = this.askedQueue(key);
    const { asker, owner } = queue;
    const tried = (frame.flags & Flag.tried) !== 0 ? asker.trying : undefined;
    const full = (frame.flags & Flag.full) !== 0;
    if (tried !== undefined) {
      asker.onTryRefused();
    } else {
      asker.onRequestRefused();
      owner.cancelLingering();
    }
    const asksAgain = (waiter: Waiter): boolean =>
      full ? waiter.deletes && (frame.flags & Flag.forced) === 0 : waiter !== tried;
    for (let waiter = queue.first; waiter !== undefined && !asksAgain(waiter); waiter = queue.first) {
      queue.remove(waiter);
      waiter.refuse(full ? 'FULL' : 'BUSY');
    }
    this.advance(queue);
  }

  onOffer(key: Key): void {
    if (this.context.routes.leaving) return;
    const slot = this.table.findOrInsert(key, true);
    if (slot === 0 || this.table.isOwned(slot)) return;
    const queue = this.context.queues.open(slot);
    queue.asker.invite();
    this.advance(queue);
  }
}
