import { isReplicated, type Key } from '../../store/key.js';
import { Lock, Slot } from '../../store/layout.js';
import { EMPTY_SLICE, type Frame, head, MalformedFrameError, NO_SLICE } from '../../wire/frame.js';
import { expect, Peer } from '../../wire/peer-frames.js';
import type { ShardContext } from '../context.js';
import { Mark } from '../notes.js';
import type { Queue } from '../queue.js';
import type { Link, Routes } from '../routes.js';
import type { Seeking } from '../seeking.js';
import { Backups, type BackupsEnvironment } from './backups.js';
import { Census } from './census.js';
import { Copies } from './copies.js';
import { Hold } from './hold.js';
import { HoldWrites } from './hold-writes.js';
import { Holds } from './holds.js';
import type { Proposal } from './proposal.js';
import { Quarantine } from './quarantine.js';

const CENSUS_RETRY_MS = 2000;

/** The rest of the record protocol, as replication sees it. */
export interface ReplicationEnvironment extends Pick<
  BackupsEnvironment,
  'raiseRsn' | 'store' | 'trigger' | 'resumeReads'
> {
  readonly seeking: Seeking;
  advance(queue: Queue): void;
  /** Whatever has waited for a quarantine may go on. */
  advanceAll(): void;
}

/** A shard's replicated records. The record protocol calls it where they differ from volatile ones. */
export class Replication {
  readonly backups: Backups;
  readonly copies: Copies;
  readonly holds: Holds;
  readonly holdWrites: HoldWrites;
  readonly quarantine: Quarantine;
  private readonly census: Census;
  /** This generation's first census has ended. */
  private isBackedUp = false;
  private censusAtMs = Infinity;
  /** The generation in which the proposals that had waited were last sent. */
  private openedIn: Routes | undefined = undefined;
  private readonly waitingForGrants = new Set<() => void>();

  constructor(
    private readonly context: ShardContext,
    private readonly env: ReplicationEnvironment,
    key: Key,
  ) {
    const quarantine = new Quarantine(context, () => this.onQuarantineChanged());
    this.quarantine = quarantine;
    this.backups = new Backups(context, {
      get isOpen() {
        return quarantine.isOpen;
      },
      raiseRsn: env.raiseRsn,
      store: env.store,
      trigger: env.trigger,
      resumeReads: env.resumeReads,
      setHold: (queue, hold) => this.holds.set(queue, hold),
      onSettled: (queue, waiting) => {
        if (waiting !== undefined) this.holdWrites.retry(waiting);
        if (queue.slot !== 0) env.advance(queue);
      },
    });
    this.copies = new Copies(context);
    this.holds = new Holds(context, this.backups);
    this.holdWrites = new HoldWrites(context, env.seeking, this.backups, quarantine, key);
    this.census = new Census(context, this.backups);
  }

  /** Whether every member speaks a protocol that has backups. */
  get isEnabled(): boolean {
    return this.context.routes.hasBackups;
  }

  /** The records that have fewer backups than they should. */
  get lackingCount(): number {
    const { placement, ownedCount } = this.backups;
    return placement.possible < placement.wanted && !this.context.routes.leaving ? ownedCount : this.mendableCount;
  }

  /** Those of them that could have more. */
  get mendableCount(): number {
    const { refusedCount, dueCount, refreshCount, ownedCount } = this.backups;
    // Later on, a record is without its backups only for the moment after a move.
    return Math.min(ownedCount, refusedCount + (this.isBackedUp ? 0 : dueCount + refreshCount));
  }

  /** Changes a record that has no proposal, and that nobody but the caller holds. */
  propose(slot: number, proposal: Proposal): void {
    this.backups.propose(this.context.queues.open(slot), proposal);
  }

  /** Calls back at once, or when locks may be granted. Returns a function that withdraws it. */
  whenGranting(action: () => void): () => boolean {
    if (this.quarantine.allowsGrants || (!this.isEnabled && this.context.routes.generation !== 0)) action();
    else this.waitingForGrants.add(action);
    return () => this.waitingForGrants.delete(action);
  }

  /** A record is about to be owned, with the hold that came with it. */
  onArrival(slot: number, hold: Hold | undefined): void {
    expect(this.isEnabled, 'a replicated record before the cluster has backups');
    this.copies.forget(slot);
    this.backups.adopt(slot);
    this.quarantine.noteUse();
    if (hold === undefined) return;
    hold.viaNode = -1;
    this.holds.set(this.context.queues.open(slot), hold);
  }

  /** For a copy that a recovery promotes, before its RSN rises. */
  restoredHold(slot: number): Hold | undefined {
    const hold = this.copies.takeHold(slot);
    return this.quarantine.areHoldsInDoubt ? undefined : hold;
  }

  /** Just before the grant is written. Only a node that leaves passes a record on with its hold. */
  onDeparture(queue: Queue, link: Link): void {
    const { hold } = queue.owner;
    hold?.writeTo(link);
    this.copies.keep(queue.slot, hold);
    this.holds.set(queue, undefined);
    this.backups.disown(queue.slot);
  }

  /** Whether the record's waiters and its successor must wait. */
  isBarred(queue: Queue): boolean {
    const { owner } = queue;
    if (owner.proposal !== undefined || owner.probe !== undefined) return true;
    return !this.mayGrant(queue) && !(this.context.routes.leaving && owner.hasSuccessor);
  }

  mayGrant({ owner }: Queue): boolean {
    return owner.hold === undefined && this.quarantine.allowsGrants;
  }

  /** For a copy that is short of room. A backup is never evicted, and only the owner knows that this is none. */
  askIfSpare(slot: number, key: Key): void {
    const { routes } = this.context;
    const isSpilled = this.context.table.has(slot, Lock.spilled);
    if (!isSpilled && this.backups.placement.mayBeBackup(routes.self, key.partition)) return;
    const [link, flags] = this.env.seeking.firstHop(key, slot);
    link.write(head(Peer.wantSpare, flags, routes.self), 0, 0, 0, key, NO_SLICE);
  }

  private onWantSpare(frame: Frame, key: Key): void {
    const { seeking } = this.env;
    const { table, routes, queues } = this.context;
    if (seeking.isForLmaster(frame)) {
      seeking.direct(frame, key);
      return;
    }
    const slot = table.find(key);
    if (slot === 0 || !table.isOwned(slot)) return seeking.follow(frame, key, slot);
    const isSafe =
      !table.has(slot, Lock.unbacked) &&
      !this.context.isMarked(slot, Mark.lacksBackup) &&
      queues.peek(slot)?.owner.proposal === undefined;
    if (!isSafe || this.backups.placement.backupsOf(key.partition).some(({ node }) => node === frame.node)) return;
    const [generation, count] = [table.index[slot + Slot.rsnGeneration], table.index[slot + Slot.rsnCount]];
    routes.to(frame.node, key.partition).write(head(Peer.spare), 0, generation, count, key, NO_SLICE);
  }

  receive(frame: Frame, key: Key, from: Link): void {
    expect(this.isEnabled && isReplicated(key), 'a frame for no replicated record');
    switch (frame.type) {
      case Peer.backup:
        return this.copies.onBackup(frame, key, from);
      case Peer.holdWrite:
        return this.holdWrites.onWrite(frame, key);
      case Peer.wantSpare:
        return this.onWantSpare(frame, key);
      case Peer.spare:
        return this.copies.onSpare(frame, key);
      default:
        throw new MalformedFrameError(`a frame of unknown type ${frame.type}`);
    }
  }

  receiveKeyless(frame: Frame, from: Link): void {
    expect(this.isEnabled, `a frame of type ${frame.type} without a key`);
    switch (frame.type) {
      case Peer.hold:
        from.hold = Hold.fromFrame(frame);
        return;
      case Peer.backupConfirmed:
        return this.backups.onConfirmed(frame);
      case Peer.holdWritten:
        return this.holdWrites.onWritten(frame);
      case Peer.orphan:
        return this.holds.onOrphan(frame.a);
      case Peer.standing:
        return this.quarantine.onStanding(frame, from);
      case Peer.replicates:
        return this.quarantine.onReplicates();
      case Peer.wantBackedUp:
        return this.census.onAsked(frame, from);
      case Peer.backedUp:
        return this.census.onAnswered(frame);
      case Peer.dispensable:
        return this.quarantine.onDispensable(from);
      default:
        throw new MalformedFrameError(`a frame of type ${frame.type} without a key`);
    }
  }

  private onQuarantineChanged(): void {
    if (this.openedIn !== this.context.routes) {
      this.openedIn = this.context.routes;
      this.backups.open();
    }
    this.holdWrites.resume();
    if (this.backups.ownedCount > 0) this.env.advanceAll();
    if (!this.quarantine.allowsGrants) return;
    for (const action of this.waitingForGrants) action();
    this.waitingForGrants.clear();
  }

  forgetGeneration(): void {
    this.isBackedUp = false;
    this.censusAtMs = Infinity;
    this.census.forgetGeneration();
    this.holdWrites.forgetGeneration();
  }

  /** Before anything else is written in the generation. */
  startGeneration(before: Routes): void {
    if (!this.isEnabled) {
      for (const action of this.waitingForGrants) action();
      return this.waitingForGrants.clear();
    }
    this.backups.startGeneration();
    this.quarantine.startGeneration(before.roster, before.links, this.backups.placement.possible);
    this.holds.startGeneration(before.generation);
  }

  /** Every lmaster takes requests. */
  onRecovered(): void {
    const { routes, env } = this.context;
    if (this.isEnabled) this.takeCensus();
    else env.backedUp(routes.generation);
  }

  private takeCensus(): void {
    const { routes, env, lease } = this.context;
    this.census.ask((isComplete) => {
      if (!this.isBackedUp) env.backedUp(routes.generation);
      this.isBackedUp = true;
      if (isComplete) return this.quarantine.onAllBackedUp();
      this.censusAtMs = lease.now() + CENSUS_RETRY_MS;
      env.wakeAt(this.censusAtMs);
    });
  }

  /** For a shard that has handed its records over. Calls back once the cluster can do without its copies. */
  whenDispensable(action: () => void): void {
    if (!this.isEnabled) return action();
    this.census.ask((isComplete) => {
      const { links, hasHeirs } = this.context.routes;
      for (const link of isComplete && hasHeirs ? links : [])
        link.write(head(Peer.dispensable), 0, 0, 0, EMPTY_SLICE, NO_SLICE);
      this.context.flushLinks(action);
    });
  }

  tick(): void {
    const { lease, env } = this.context;
    this.quarantine.tick();
    this.holds.tick();
    this.backups.tick();
    this.holdWrites.resume();
    if (this.censusAtMs === Infinity) return;
    if (lease.now() < this.censusAtMs) return env.wakeAt(this.censusAtMs);
    this.censusAtMs = Infinity;
    this.takeCensus();
  }

  /** Returns whether there is more to do without waiting for anyone. */
  work(slotsMax: number): boolean {
    const hasMore = this.backups.work(slotsMax);
    this.census.work();
    return hasMore;
  }

  /** Returns a function that tells the callers of the changes that were under way, for when the table has been wiped. */
  discard(): () => void {
    const callers = this.backups.discard();
    this.copies.discard();
    this.holds.discard();
    this.quarantine.discard();
    return () => callers.forEach((onEnd) => onEnd('unknown'));
  }
}
