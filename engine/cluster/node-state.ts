import { type Contact, Contacts } from './contacts.js';
import { Culprits } from './culprits.js';
import type { MembershipHost, MembershipOptions } from './host.js';
import { LockKeeper } from './lock-keeper.js';
import type { Sender } from './messages.js';
import { Tenure } from './tenure.js';
import { DRIFT_FACTOR, Timing } from './timing.js';
import { findNode, foundingView, isQuorum, type ListedNode, newerView, type View } from './view.js';
import { Voter } from './voter.js';

/** What a node knows of the cluster, and what follows from that. */
export class NodeState {
  readonly self: Sender;
  readonly timing: Timing;
  readonly contacts: Contacts;
  readonly voter: Voter;
  readonly tenure: Tenure;
  readonly keeper: LockKeeper | undefined;
  readonly culprits = new Culprits();
  /** Nodes whose last run, named here, is known to have ended. */
  readonly knownDead = new Map<string, string>();
  /** The last view that this run of the node knows to have taken effect. */
  committed: View;
  private readonly settlesAtMs: number;

  constructor(
    readonly options: MembershipOptions,
    readonly host: MembershipHost,
  ) {
    const { name, incarnation, leaseMs, remembered, lock } = options;
    this.self = { name, incarnation };
    this.timing = new Timing(leaseMs);
    this.contacts = new Contacts(() => host.now(), leaseMs);
    this.committed = foundingView(options.founders);
    this.voter = new Voter(host, { promised: 0, promisedTo: '', accepted: this.committed, ...remembered, leaseMs });
    this.tenure = new Tenure(host, lock !== undefined);
    this.keeper = lock && new LockKeeper(lock, name, host, this.contacts, this.timing);
    const quarantineMs = Math.max(leaseMs, remembered?.leaseMs ?? 0) * DRIFT_FACTOR;
    this.settlesAtMs = host.now() + (options.alone ? 0 : quarantineMs);
  }

  /** A node has forgotten the leases that it granted before it started, so it decides nothing until they are over. */
  get settled(): boolean {
    return this.host.now() >= this.settlesAtMs;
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
    if (this.keeper !== undefined) return this.keeper.hold !== undefined || this.keeper.rival !== undefined;
    return isQuorum(this.newest, (name) => this.contacts.reachable(name)?.beat.settled === true);
  }

  /** As `quorate` under a majority, but counting nodes that have only just started. */
  get reachesQuorum(): boolean {
    return isQuorum(this.newest, (name) => this.contacts.reachable(name) !== undefined);
  }

  get leading(): boolean {
    if (this.committed.leader?.incarnation !== this.self.incarnation) return false;
    return this.keeper === undefined ? this.quorate : this.keeper.isUnderThisHold(this.committed);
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
