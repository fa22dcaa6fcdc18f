import type { MembershipEnvironment } from './environment.js';
import type { Beat, Sender } from './messages.js';
import type { StoredMemory } from './stored-memory.js';
import { DRIFT_FACTOR } from './timing.js';
import { seatOf, type View } from './view.js';

interface GivenLease extends Sender {
  since: number;
  untilMs: number;
}

/**
 * A node's word. As in Paxos, it promises each generation to one proposer and accepts no older one. It renews only the
 * seats of the view that it accepted last, and confirms a view only when its leases to all other seats have run out.
 * A lease needs a majority and so does a view, so a view that drops a seat takes effect after that seat's lease
 * (invariant C2).
 */
export class Voter {
  private given: GivenLease[] = [];

  constructor(
    private readonly env: MembershipEnvironment,
    private readonly memory: StoredMemory,
  ) {}

  get promised(): number {
    return this.memory.current.promised;
  }

  get accepted(): View {
    return this.memory.current.accepted;
  }

  /** It is new, or has forgotten what it accepted before a restart. */
  get blank(): boolean {
    return this.accepted.generation === 0;
  }

  hasPromised(generation: number, to: Sender): boolean {
    return generation === this.memory.current.promised && to.incarnation === this.memory.current.promisedTo;
  }

  promise(generation: number, to: Sender): boolean {
    if (this.hasPromised(generation, to)) return true;
    if (generation <= Math.max(this.memory.current.promised, this.accepted.generation)) return false;
    this.memory.change({ promised: generation, promisedTo: to.incarnation });
    return true;
  }

  accept(view: View): void {
    const { generation, established, lineage } = this.accepted;
    if (view.generation <= generation) return;
    const isEstablished = established && lineage === view.lineage;
    this.memory.change({ accepted: isEstablished && !view.established ? { ...view, established } : view });
  }

  /** A view of this lineage is in force. After a restart, the node must not take another founding for its own. */
  establish(lineage: string): void {
    const { accepted } = this;
    if (accepted.lineage === lineage && !accepted.established)
      this.memory.change({ accepted: { ...accepted, established: true } });
  }

  /** Returns the length of the lease that the beat gets, or 0. */
  renew(from: Sender, beat: Beat, mayGrant: boolean): number {
    const now = this.env.now();
    // A node that reports another seat has given the old one up, and its lease too once no client trusts that.
    const isSurrendered = (lease: GivenLease): boolean =>
      lease.incarnation === from.incarnation && lease.since !== beat.since && !beat.isLeaseTrusted;
    this.given = this.given.filter((lease) => lease.untilMs > now && !isSurrendered(lease));
    if (!mayGrant || seatOf(this.accepted, from.name, from.incarnation)?.since !== beat.since) return 0;
    // A seat that is new to this voter may belong to another history than those that it still has leases out to.
    const lease = this.given.find(({ incarnation, since }) => incarnation === from.incarnation && since === beat.since);
    if (lease === undefined && !this.hasOutlastedOthers) return 0;
    const leaseMs = Math.min(beat.leaseMs, this.memory.current.leaseMs);
    const untilMs = now + leaseMs * DRIFT_FACTOR;
    if (lease === undefined) this.given.push({ ...from, since: beat.since, untilMs });
    else lease.untilMs = Math.max(lease.untilMs, untilMs);
    return leaseMs;
  }

  /** For a node that is known to have ended. */
  cancelLeases(name: string): void {
    this.given = this.given.filter((lease) => lease.name !== name);
  }

  /** Whether no lease of this node's making runs for a seat that the accepted view lacks. */
  get hasOutlastedOthers(): boolean {
    const now = this.env.now();
    return this.given.every(
      (lease) => lease.untilMs <= now || seatOf(this.accepted, lease.name, lease.incarnation)?.since === lease.since,
    );
  }
}
