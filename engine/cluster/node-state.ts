import { type Contact, Contacts } from './contacts.js';
import { Culprits } from './culprits.js';
import type { MembershipEnvironment, MembershipOptions } from './environment.js';
import { LockArbiter } from './lock-arbiter.js';
import type { Sender } from './messages.js';
import { StoredMemory } from './stored-memory.js';
import { OwnSeat } from './own-seat.js';
import { DRIFT_FACTOR, Timing } from './timing.js';
import { findNode, foundingView, isQuorum, type ListedNode, newerView, type View } from './view.js';
import { VitalsMonitor } from './vitals.js';
import { Voter } from './voter.js';

/** What a node knows of the cluster, and what follows from that. */
export class NodeState {
  readonly self: Sender;
  readonly timing: Timing;
  readonly contacts: Contacts;
  readonly memory: StoredMemory;
  readonly voter: Voter;
  readonly ownSeat: OwnSeat;
  readonly lockArbiter: LockArbiter | undefined;
  readonly vitals: VitalsMonitor;
  readonly culprits: Culprits;
  /** Nodes whose last run, named here, is known to have ended. */
  readonly knownDead = new Map<string, string>();
  /** The last view that this run of the node knows to have taken effect. */
  committed: View;
  /** Set once this node must stop for a cluster that shares members with its own. `isForAll`: so must its whole cluster. */
  yielding: { why: string; isForAll: boolean; sinceMs: number } | undefined = undefined;
  private readonly settlesAtMs: number;

  constructor(
    readonly options: MembershipOptions,
    readonly env: MembershipEnvironment,
    onSaved: () => void,
  ) {
    const { name, incarnation, leaseMs, remembered, lock } = options;
    this.self = { name, incarnation };
    this.timing = new Timing(leaseMs);
    this.contacts = new Contacts(() => env.now(), leaseMs);
    this.committed = foundingView(options.founders);
    const memory = { promised: 0, promisedTo: '', accepted: this.committed, ...remembered, leaseMs };
    this.memory = new StoredMemory(env, options.durable, memory, onSaved);
    this.voter = new Voter(env, this.memory);
    this.vitals = new VitalsMonitor(this);
    this.culprits = new Culprits(() => env.now(), this.timing);
    this.ownSeat = new OwnSeat(env, lock !== undefined);
    this.lockArbiter = lock && new LockArbiter(lock, name, env, this.contacts, this.timing);
    // Without a disk, the calendar must also move past every generation that the last run helped to make.
    const quarantineMs = Math.max(leaseMs, remembered?.leaseMs ?? 0, options.durable ? 0 : 1000) * DRIFT_FACTOR;
    this.settlesAtMs = env.now() + (options.alone ? 0 : quarantineMs);
  }

  /**
   * Whether it takes part in decisions. A node has forgotten the leases that it granted before it started, so it waits
   * until they are over. It waits for its shards too, or the others' recovery would.
   */
  get settled(): boolean {
    const { env } = this;
    const hasStarted = env.now() >= this.settlesAtMs && env.shardsRanAtMs() !== undefined;
    return hasStarted && !this.waitsForCluster && this.yielding === undefined;
  }

  /** It has no state and may not found a cluster, and has yet to meet a node that has state. */
  get waitsForCluster(): boolean {
    return !this.options.founding && this.newest.generation === 0 && !this.meetsState;
  }

  /** Whether a node within reach has been part of a cluster. */
  get meetsState(): boolean {
    return this.contacts.allReachable().some(({ beat }) => beat.accepted > 0 || beat.committed > 0);
  }

  get newest(): View {
    return newerView(this.committed, this.voter.accepted);
  }

  /** Null while the node cannot tell which founding took effect. */
  get lineage(): string | null {
    if (this.committed.generation > 0) return this.committed.lineage;
    return this.voter.accepted.established ? this.voter.accepted.lineage : null;
  }

  get listing(): ListedNode | undefined {
    return findNode(this.newest, this.self.name);
  }

  /** The nodes that can take part in a decision now, this one among them. */
  attending(): Contact[] {
    return this.contacts.allReachable().filter(({ beat }) => beat.settled);
  }

  /** Whether it can reach what arbitrates. */
  get quorate(): boolean {
    if (this.lockArbiter !== undefined)
      return this.lockArbiter.hold !== undefined || this.lockArbiter.rival !== undefined;
    return isQuorum(this.newest, (name) => this.contacts.reachable(name)?.beat.settled === true);
  }

  /** As `quorate` under a majority, but counting nodes that have only just started. */
  get reachesQuorum(): boolean {
    return isQuorum(this.newest, (name) => this.contacts.reachable(name) !== undefined);
  }

  get leading(): boolean {
    if (this.committed.leader?.incarnation !== this.self.incarnation) return false;
    return this.lockArbiter === undefined ? this.quorate : this.lockArbiter.isUnderThisHold(this.committed);
  }

  /** The leader, if it can be reached and is itself in touch with a quorum. */
  get liveLeader(): string | undefined {
    const { leader } = this.committed;
    if (leader === null || leader.name === this.self.name) return this.leading ? this.self.name : undefined;
    const contact = this.contacts.reachable(leader.name);
    if (contact?.incarnation !== leader.incarnation) return undefined;
    return contact.beat.leading || contact.beat.committed < this.committed.generation ? leader.name : undefined;
  }
}
