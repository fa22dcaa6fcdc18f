import { MainzError } from '../../api/errors.js';
import type { Contacts } from './contacts.js';
import type { ClusterLock, LockHold, MembershipEnvironment } from './environment.js';
import { DRIFT_FACTOR, type Timing } from './timing.js';
import type { View } from './view.js';

/** The rules for arbitration by a cluster lock: its holder leads, and is the only source of leases. */
export class LockArbiter {
  /** The hold under which this node last proposed a view, and the first generation that it proposed under it. */
  private proposedUnder: LockHold | undefined = undefined;
  private firstGeneration = 0;
  private rivalSinceMs: number | undefined = undefined;
  private trustedFromMs = 0;
  private triedAtMs = -Infinity;

  constructor(
    readonly lock: ClusterLock,
    private readonly name: string,
    private readonly env: MembershipEnvironment,
    private readonly contacts: Contacts,
    private readonly timing: Timing,
  ) {}

  get hold(): LockHold | undefined {
    const { hold } = this.lock;
    return hold !== undefined && this.env.now() < hold.untilMs ? hold : undefined;
  }

  /** How long after taking the lock a node can be sure that every lease from an earlier holder has run out. */
  takeoverMs(view: View): number {
    const longestMs = Math.max(this.timing.leaseMs, ...view.nodes.map(({ seat }) => seat?.leaseMs ?? 0));
    return (longestMs + this.lock.delayMs + this.timing.stallMs) * DRIFT_FACTOR;
  }

  get rival(): string | undefined {
    return this.contacts.allReachable().find(({ name, beat }) => beat.holdsLock && name !== this.name)?.name;
  }

  /** News of a lost lock may be waiting behind the messages that piled up during a stall. */
  distrustUntil(timeMs: number): void {
    this.trustedFromMs = timeMs;
    this.rivalSinceMs = undefined;
  }

  noteProposal(hold: LockHold, generation: number): void {
    if (this.proposedUnder !== hold) this.firstGeneration = generation;
    this.proposedUnder = hold;
  }

  /** Whether this node proposed the view since it last took the lock. */
  isUnderThisHold(view: View): boolean {
    const isHeld = this.proposedUnder !== undefined && this.proposedUnder === this.hold;
    return isHeld && view.leader?.name === this.name && view.generation >= this.firstGeneration;
  }

  mayGrant(accepted: View): boolean {
    return this.isUnderThisHold(accepted) && this.isTrusted;
  }

  get isTrusted(): boolean {
    return this.env.now() >= this.trustedFromMs;
  }

  /** Every node tries the lock after each change of view, too. Getting it then shows that it is not shared. */
  tryLock(): void {
    this.triedAtMs = this.env.now();
    this.lock.tryAcquire();
  }

  tick(view: View, wantsLock: boolean): void {
    const now = this.env.now();
    const { rival, hold } = this;
    if (wantsLock && rival === undefined && now - this.triedAtMs >= this.timing.beatMs) this.tryLock();
    this.rivalSinceMs = rival !== undefined && hold !== undefined ? (this.rivalSinceMs ?? now) : undefined;
    if (this.rivalSinceMs === undefined || now - this.rivalSinceMs < this.takeoverMs(view) + this.timing.leaseMs)
      return;
    if (this.isUnderThisHold(view)) return;
    const holders = `this node and ${rival} hold it at the same time`;
    this.env.fail(new MainzError('INVALID', `the cluster lock ${this.lock.description} is not shared: ${holders}`));
  }
}
