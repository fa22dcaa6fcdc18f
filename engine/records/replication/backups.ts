import { assert } from '../../assert.js';
import { Lock, Slot } from '../../store/layout.js';
import type { Table } from '../../store/table.js';
import { type Frame, head, NO_SLICE, NO_VALUE, type Slice } from '../../wire/frame.js';
import { expect, Flag, Peer } from '../../wire/peer-frames.js';
import type { ShardContext } from '../context.js';
import { Mark } from '../notes.js';
import type { Queue } from '../queue.js';
import type { Link } from '../routes.js';
import type { Hold } from './hold.js';
import { Placement } from './placement.js';
import { type Outcome, Proposal } from './proposal.js';

/** Of proposals that are under way, beyond which no more records are refreshed in the background. */
const REFRESHES_MAX = 4096;
const RETRY_MS = 1000;

/** What a proposal does to its record, through the rest of the shard. */
export interface BackupsEnvironment {
  /** Whether every member has entered this generation. Until then nothing is sent. */
  readonly isOpen: boolean;
  raiseRsn(slot: number): void;
  /** Returns false, with nothing changed, if there is no room. */
  store(slot: number, value: Slice): boolean;
  trigger(slot: number): void;
  setHold(queue: Queue, hold: Hold | undefined): void;
  /** Before anything can move the record on. */
  resumeReads(slot: number): void;
  /** The queue has no proposal any more. */
  onSettled(queue: Queue, waiting: Frame[] | undefined): void;
}

function ignore(): void {}

/** The owner's part: it sends each change to the record's backups, and makes new backups after a recovery. */
export class Backups {
  placement: Placement;
  ownedCount = 0;
  /** Records that a backup had no room for. */
  refusedCount = 0;
  /** Refreshes that are under way. */
  refreshCount = 0;
  private readonly table: Table;
  /** Slots that may be `Lock.unbacked`. */
  private due: number[] = [];
  private refused: number[] = [];
  private retryAtMs = Infinity;
  /** Proposals that need no answer. They end in the next step, and not inside the one that made them. */
  private unopposed: Queue[] = [];

  constructor(
    private readonly context: ShardContext,
    private readonly env: BackupsEnvironment,
  ) {
    this.table = context.table;
    this.placement = new Placement(context.routes);
  }

  /** An upper bound. */
  get dueCount(): number {
    return this.due.length;
  }

  /** A replicated record is about to be owned. */
  adopt(slot: number): void {
    this.ownedCount++;
    this.table.setFlag(slot, Lock.replicated);
    this.table.setFlag(slot, Lock.unbacked);
    this.due.push(slot);
  }

  /** It is passed on, or vacuumed. */
  disown(slot: number): void {
    this.ownedCount--;
    this.table.clearFlag(slot, Lock.unbacked);
    this.setRefused(slot, false);
  }

  /** Whether an owned record may be shown and passed on. If not, its backups are made now. */
  isBackedUp(slot: number): boolean {
    if (!this.table.has(slot, Lock.unbacked)) return true;
    this.refresh(slot);
    return false;
  }

  private refresh(slot: number): void {
    const queue = this.context.queues.open(slot);
    if (queue.owner.proposal !== undefined) return;
    const proposal = new Proposal(undefined, queue.owner.hold, ignore);
    proposal.kind = 'refresh';
    this.refreshCount++;
    this.propose(queue, proposal);
  }

  propose(queue: Queue, proposal: Proposal): void {
    assert(this.table.isOwned(queue.slot), 'H1: only the owner writes to the backups');
    assert(queue.owner.proposal === undefined, 'H1: a record has one proposal at a time');
    queue.owner.proposal = proposal;
    if (this.env.isOpen) this.send(queue, proposal);
  }

  private send(queue: Queue, proposal: Proposal): void {
    const { table, context } = this;
    const { slot } = queue;
    const { index } = table;
    const links = this.linksFor(slot, proposal);
    proposal.answersDue = links.length;
    proposal.wasRefused = false;
    if (links.length === 0) {
      this.unopposed.push(queue);
      return;
    }
    // Every change raises the RSN, so that a recovery can tell the copies apart.
    if (proposal.kind !== 'refresh') this.env.raiseRsn(slot);
    context.setMarks(slot, Mark.unshared, 0);
    const flags = this.flagsFor(slot, proposal);
    const value = (flags & Flag.sameValue) !== 0 ? NO_SLICE : (proposal.value ?? table.storedValue(slot));
    for (const link of links) {
      proposal.hold?.writeTo(link);
      const [generation, count] = [index[slot + Slot.rsnGeneration], index[slot + Slot.rsnCount]];
      link.write(head(Peer.backup, flags), queue.id, generation, count, table.keyOf(slot), value);
    }
  }

  private linksFor(slot: number, { kind, earlierNodes }: Proposal): Link[] {
    const { routes } = this.context;
    const partition = this.table.partitionOf(slot);
    const links = this.placement.backupsOf(partition);
    if (kind !== 'undo' || earlierNodes === undefined) return links;
    const others = earlierNodes.filter((node) => routes.hasStayedSince(node, routes.generation));
    return [...new Set([...links, ...others.map((node) => routes.to(node, partition))])];
  }

  private flagsFor(slot: number, { kind, value, hold, earlierNodes }: Proposal): number {
    const { table, context } = this;
    if (value !== undefined) return value.length === NO_VALUE ? Flag.forced : 0;
    if (kind === 'undo') return Flag.forced | Flag.undoes;
    // A purge may have taken the backups of an empty record. A lock on one is new use of their memory.
    if (table.isEmpty(slot)) return kind === 'change' && hold !== undefined ? 0 : Flag.forced;
    const isThere =
      earlierNodes === undefined && !table.has(slot, Lock.unbacked) && !context.isMarked(slot, Mark.lacksBackup);
    return isThere ? Flag.sameValue : Flag.forced;
  }

  onConfirmed(frame: Frame): void {
    const queue = this.context.queues.byId(frame.a);
    const proposal = queue?.owner.proposal;
    expect(queue !== undefined && proposal !== undefined && proposal.answersDue > 0, 'a confirmation of no backup');
    proposal.wasRefused ||= (frame.flags & Flag.full) !== 0;
    if (--proposal.answersDue === 0) this.conclude(queue, proposal);
  }

  private conclude(queue: Queue, proposal: Proposal): void {
    const { env } = this;
    const { slot } = queue;
    const { kind, value, hold, wasRefused } = proposal;
    // An unlock is never refused.
    const mayBeRefused = kind === 'change' && (value !== undefined || hold !== undefined);
    if (mayBeRefused && (wasRefused || (value !== undefined && !env.store(slot, value))))
      return this.undo(queue, proposal);
    if (kind === 'refresh') this.refreshCount--;
    queue.owner.proposal = undefined;
    this.table.clearFlag(slot, Lock.unbacked);
    this.setRefused(slot, wasRefused && (hold !== undefined || !this.table.isEmpty(slot)));
    if (hold !== queue.owner.hold) env.setHold(queue, hold);
    if (proposal.triggers) env.trigger(slot);
    env.resumeReads(slot);
    proposal.onEnd(kind === 'undo' ? 'full' : 'done');
    env.onSettled(queue, proposal.waiting);
  }

  /** Some backup may have the change, and a recovery would bring it back. So the caller hears only when none has. */
  private undo(queue: Queue, { fallback, onEnd, earlierNodes, waiting }: Proposal): void {
    const undoing = new Proposal(undefined, fallback, onEnd);
    undoing.kind = 'undo';
    undoing.earlierNodes = earlierNodes;
    undoing.waiting = waiting;
    queue.owner.proposal = undoing;
    this.send(queue, undoing);
  }

  private setRefused(slot: number, isRefused: boolean): void {
    const { context } = this;
    if (context.isMarked(slot, Mark.lacksBackup) === isRefused) return;
    context.setMarks(slot, Mark.lacksBackup, isRefused ? Mark.lacksBackup : 0);
    this.refusedCount += isRefused ? 1 : -1;
    if (!isRefused) return;
    this.refused.push(slot);
    this.planRetry();
  }

  private planRetry(): void {
    this.retryAtMs = Math.min(this.retryAtMs, this.context.lease.now() + RETRY_MS);
    this.context.env.wakeAt(this.retryAtMs);
  }

  /** Tries some of the refused records again. More would only load a node that is likely to be full still. */
  tick(): void {
    const { context } = this;
    if (this.retryAtMs === Infinity) return;
    if (context.lease.now() < this.retryAtMs) return context.env.wakeAt(this.retryAtMs);
    this.retryAtMs = Infinity;
    const refused = [...new Set(this.refused)].filter((slot) => context.isMarked(slot, Mark.lacksBackup));
    const tried = refused.splice(0, REFRESHES_MAX);
    this.refused = refused.concat(tried);
    for (const slot of tried) if (!this.isBusy(slot)) this.refresh(slot);
    if (this.refused.length > 0) this.planRetry();
  }

  private isBusy(slot: number): boolean {
    return this.placement.backupsOf(this.table.partitionOf(slot)).some((link) => link.isBusy);
  }

  /** Visits up to `slotsMax` records. Returns whether there is more to do without waiting for anyone. */
  work(slotsMax: number): boolean {
    const { table, due } = this;
    for (let count = 0; due.length > 0 && this.env.isOpen && this.refreshCount < REFRESHES_MAX; count++) {
      const slot = due[due.length - 1];
      if (count === slotsMax) return true;
      if (table.has(slot, Lock.unbacked)) {
        if (this.isBusy(slot)) return this.concludeUnopposed() || this.context.routes.flushMakesRoom;
        this.refresh(slot);
      }
      due.pop();
    }
    return this.concludeUnopposed();
  }

  private concludeUnopposed(): boolean {
    if (this.unopposed.length === 0) return false;
    for (const queue of this.unopposed.splice(0)) this.conclude(queue, queue.owner.proposal as Proposal);
    return true;
  }

  /** Finds the records whose backups have changed. The proposals that were under way are sent again by `open`. */
  startGeneration(): void {
    const { context, table } = this;
    const earlier = this.placement;
    const placement = new Placement(context.routes);
    this.placement = placement;
    this.unopposed = [];
    if (this.ownedCount === 0) return;
    for (const { slot, owner } of context.queues.active()) {
      const { proposal } = owner;
      if (proposal === undefined) continue;
      const sentTo = earlier.backupsOf(table.partitionOf(slot)).map(({ node }) => node);
      proposal.earlierNodes = [...new Set([...(proposal.earlierNodes ?? []), ...sentTo])];
      proposal.answersDue = 0;
      proposal.waiting = undefined;
    }
    const isKept = new Map<number, boolean>();
    for (let slot = table.firstSlot; slot < table.slotsEnd; slot += Slot.words) {
      const flags = table.index[slot + Slot.lock] & (Lock.replicated | Lock.away | Lock.unbacked);
      if (flags !== Lock.replicated) continue;
      const partition = table.partitionOf(slot);
      if (!isKept.has(partition)) isKept.set(partition, placement.keepsBackups(earlier, partition));
      if (isKept.get(partition) === true) continue;
      table.setFlag(slot, Lock.unbacked);
      this.due.push(slot);
    }
  }

  open(): void {
    if (this.ownedCount === 0) return;
    for (const queue of this.context.queues.active()) {
      const { proposal } = queue.owner;
      if (proposal !== undefined) this.send(queue, proposal);
    }
  }

  /** Returns what tells the callers. That must wait until the table has been wiped. */
  discard(): ((outcome: Outcome) => void)[] {
    this.placement = new Placement(this.context.routes);
    this.ownedCount = 0;
    this.refusedCount = 0;
    this.refreshCount = 0;
    this.due = [];
    this.refused = [];
    this.unopposed = [];
    return this.context.queues.active().flatMap(({ owner }) => owner.proposal?.onEnd ?? []);
  }
}
