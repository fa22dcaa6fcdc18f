import { MainzError } from '../../api/errors.js';
import type { Beat } from './messages.js';
import type { NodeState } from './node-state.js';
import { findNode, hasHeirs, isQuorum, mayTakeSeat } from './view.js';

/** How long a leaving node whose disk hangs waits for the others to take its records. */
const AILING_LEAVE_MS = 3000;
/** How long a leaving node waits for some node to take the cluster lock. */
const UNLOCKED_LEAVE_MS = 8000;
/** A handover may take this many times as long while another node copies a database or makes backups. It may wait for either. */
const CATCH_UP_FACTOR = 3;

/** Follows this node's giving up of its seat, in good order or not, and says so when records are dropped (invariants R7, B5). */
export class Handover {
  wantsToLeave = false;
  /** It gave up its last seat with no record left. */
  handedOver = false;
  /** The shards have done their part of this generation's handover. */
  private isOffered = false;
  private recordsSent = 0;
  private advancedAtMs = 0;
  private quorateAtMs = 0;
  private ailingSinceMs: number | undefined = undefined;
  /** What has been dropped since the node was told to leave. */
  private loss: string | undefined = undefined;
  /** The first generation of the oldest other seat that stays, as of the last view with this node's seat. */
  private backupsSince = Infinity;
  /** Listed nodes whose last word was that they leave. */
  private readonly leavers = new Set<string>();

  constructor(private readonly node: NodeState) {}

  onBeat(name: string, beat: Beat): void {
    if (beat.leaving && findNode(this.node.newest, name) !== undefined) this.leavers.add(name);
    else this.leavers.delete(name);
  }

  takeSeat(since: number): void {
    this.dropSeat('it has been excluded');
    this.handedOver = false;
    this.node.ownSeat.take(since);
  }

  /** Gives the seat up without a handover. */
  dropSeat(why: string): void {
    const { ownSeat, env } = this.node;
    if (ownSeat.since === 0) return;
    const backedUpCount = ownSeat.installed < this.backupsSince ? 0 : (env.countBackedUpRecords?.() ?? 0);
    // The shards may still be at work between the two counts.
    const count = ownSeat.installed === 0 ? 0 : Math.max(0, env.countRecords() - backedUpCount);
    if (backedUpCount > 0) {
      const records = backedUpCount === 1 ? 'record is left to its' : 'records are left to their';
      const fields = { event: 'recordsLeftToBackups', records: backedUpCount };
      env.log('info', `${backedUpCount} replicated ${records} backups, since ${why}`, fields);
    }
    const loss = `${count} ${count === 1 ? 'record is' : 'records are'} dropped, since ${why}`;
    if (count > 0) env.log('warn', loss, { event: 'recordsDropped', records: count });
    if (count > 0 && this.wantsToLeave && this.othersGoOn) this.loss = loss;
    this.handedOver = ownSeat.leaving && count === 0 && hasHeirs(this.node.committed);
    this.advancedAtMs = env.now();
    ownSeat.giveUp(false);
  }

  leave(): void {
    if (this.wantsToLeave) return;
    this.wantsToLeave = true;
    this.advancedAtMs = this.node.env.now();
    this.quorateAtMs = this.node.env.now();
  }

  /** For each view that keeps the seat. */
  setLeaving(isLeaving: boolean): void {
    const { ownSeat, committed, self } = this.node;
    const others = committed.nodes.filter(({ name }) => name !== self.name);
    this.backupsSince = Math.min(...others.map(({ seat }) => (seat?.leaving === false ? seat.since : Infinity)));
    ownSeat.awaitsClients = isLeaving && !ownSeat.leaving && this.mayAwaitClients;
    ownSeat.leaving = isLeaving && !ownSeat.awaitsClients;
    this.isOffered = false;
  }

  private get mayAwaitClients(): boolean {
    const { env, vitals } = this.node;
    return !this.wantsToLeave && vitals.sickness === null && env.mayHaveClientLocks?.() === true;
  }

  /** Ends the lease of a leaving seat once no client needs it. Returns whether it did. */
  reviewClients(): boolean {
    const { ownSeat, voter } = this.node;
    if (!ownSeat.awaitsClients || this.mayAwaitClients) return false;
    ownSeat.awaitsClients = false;
    ownSeat.leaving = true;
    ownSeat.refresh(voter.accepted);
    ownSeat.checkLapse();
    if (this.isOffered) this.finish();
    return true;
  }

  /** The shards have offered every record. With nobody to take them, the node keeps them until there is somebody. */
  finish(): void {
    const { ownSeat, committed, env } = this.node;
    this.isOffered = true;
    if (!ownSeat.leaving || (!hasHeirs(committed) && this.hasRecordsToKeep())) return;
    this.handedOver = true;
    this.advancedAtMs = env.now();
    ownSeat.giveUp(true);
  }

  /** Even a deleted record counts while another member may have an older copy of it. */
  private hasRecordsToKeep(): boolean {
    const { committed, env } = this.node;
    return committed.nodes.filter(({ seat }) => seat !== null).length > 1 || env.countRecords() > 0;
  }

  /** Gives up a handover that cannot end. Returns whether it did. */
  tick(): boolean {
    if (!this.wantsToLeave || this.node.quorate) this.quorateAtMs = this.node.env.now();
    if (this.node.ownSeat.since === 0) return false;
    this.noteProgress();
    const why = this.whyGiveUp();
    if (why !== undefined) this.dropSeat(why);
    return why !== undefined;
  }

  private noteProgress(): void {
    const { env, ownSeat, committed, listing, vitals } = this.node;
    const now = env.now();
    const sent = env.recordsSent();
    const isKeeping = !hasHeirs(committed) && listing?.removed !== true;
    const isHandingOver = this.wantsToLeave || vitals.sickness !== null || (ownSeat.leaving && !isKeeping);
    if (sent !== this.recordsSent || !isHandingOver) this.advancedAtMs = now;
    this.recordsSent = sent;
    this.ailingSinceMs = this.ailment === null ? undefined : (this.ailingSinceMs ?? now);
  }

  private get ailment(): { reason: string } | null {
    return this.wantsToLeave ? this.node.vitals.ailment(true) : null;
  }

  private whyGiveUp(): string | undefined {
    const { env, timing, committed, vitals, yielding } = this.node;
    const now = env.now();
    if (yielding !== undefined) return 'its cluster yields to another';
    const { sickness } = vitals;
    // Nodes of protocol 1.0 would wait for the hung disk.
    if (sickness !== null && (sickness.part === 'shard' || committed.protocolMinor === 0)) return sickness.reason;
    const { ailment } = this;
    if (ailment !== null && now - Math.max(this.ailingSinceMs ?? now, this.advancedAtMs) > AILING_LEAVE_MS)
      return ailment.reason;
    // As behind a thread that never lets go of a lock.
    const stallMs = timing.handoverStallMs * (this.isHeirCatchingUp ? CATCH_UP_FACTOR : 1);
    if (now - this.advancedAtMs >= stallMs) return 'the handover is stuck';
    return this.wantsToLeave ? this.whyNoHeir() : undefined;
  }

  private get isHeirCatchingUp(): boolean {
    const { contacts, self } = this.node;
    return contacts
      .allReachable()
      .some(({ name, beat }) => name !== self.name && (beat.behind !== null || beat.backups.isSending));
  }

  private whyNoHeir(): string | undefined {
    const { committed, contacts, lockArbiter, self } = this.node;
    const heirs = committed.nodes.filter(
      (node) => node.name !== self.name && mayTakeSeat(node) && contacts.reachable(node.name)?.beat.leaving === false,
    );
    if (heirs.length === 0) return 'no other active node can be reached to take them';
    if (lockArbiter === undefined) return this.node.reachesQuorum ? undefined : 'too few nodes are up for a handover';
    return this.node.env.now() - this.quorateAtMs > UNLOCKED_LEAVE_MS ? 'no node holds the cluster lock' : undefined;
  }

  /** False when the whole cluster is shutting down, so that nobody will miss the records. */
  private get othersGoOn(): boolean {
    const { committed, contacts, lockArbiter, self } = this.node;
    const running = committed.nodes.filter(
      ({ name, seat }) =>
        name !== self.name && !this.leavers.has(name) && (seat !== null || contacts.reachable(name) !== undefined),
    );
    const isActive = running.some(mayTakeSeat);
    if (!isActive || lockArbiter !== undefined) return isActive;
    // Where there is a quorum with this node, the handover should have worked.
    const runs = (name: string): boolean => name === self.name || running.some((node) => node.name === name);
    return isQuorum(committed, runs);
  }

  /** Whether ending the node now loses nothing that waiting could save. */
  get hasLeft(): boolean {
    const { committed, ownSeat, env, timing, self } = this.node;
    if (!this.wantsToLeave || ownSeat.since !== 0) return false;
    if (this.whyNoHeir() !== undefined || this.ailingSinceMs !== undefined) return true;
    // The others may need this node's vote for the view without it.
    const isStillListed = findNode(committed, self.name)?.seat?.incarnation === self.incarnation;
    return !isStillListed || env.now() - this.advancedAtMs > 2 * timing.leaseMs;
  }

  /** Set if the node has left without handing records over to a cluster that goes on. */
  get failure(): MainzError | undefined {
    return this.loss === undefined ? undefined : new MainzError('UNAVAILABLE', `the handover failed: ${this.loss}`);
  }
}
