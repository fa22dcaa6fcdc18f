import type { Contact, Contacts } from './contacts.js';
import type { MembershipEnvironment, MembershipOptions } from './environment.js';
import type { LockArbiter } from './lock-arbiter.js';
import type { Sender, Vitals } from './messages.js';
import type { StoredMemory } from './stored-memory.js';
import type { Timing } from './timing.js';
import { findNode, isQuorum, mayTakeSeat, type View } from './view.js';

/** Shards run at least twice a second, so one that has not for this long is in doubt. */
export const SUSPECT_MS = 2000;
/** A node that has been told to leave has less time. */
const LEAVING_SICK_MS = 4000;
/** Longer than a write of two slow syncs, or probes would set each other off for ever. */
const OVERDUE_MS = 3000;
const PROBE_INTERVAL_MS = 1000;
/** A write shows for this long after it began that the disk works. That leaves room for two writes of two syncs. */
const PROOF_MS = 5000;
/** Disks that stalled together come back within this of each other. */
const TOGETHER_MS = 500;
/** How long a node must be well before it comes back. */
const WELL_MS = 3000;
/** Under a mutex helper a generation may wait a second, and one that is under way a second more. */
const STEP_DOWN_MS = 3000;

/** What the monitor reads of its node. */
interface WatchedNode {
  readonly self: Sender;
  readonly env: MembershipEnvironment;
  readonly options: MembershipOptions;
  readonly timing: Timing;
  readonly contacts: Contacts;
  readonly memory: StoredMemory;
  readonly lockArbiter: LockArbiter | undefined;
  readonly committed: View;
  readonly newest: View;
}

/**
 * Watches this node's shards and disk. If one hangs and other nodes can do the work, the node takes itself out until
 * it is well. If the others are no better off, as when a shared disk stalls, it stays (invariant B3).
 */
export class VitalsMonitor {
  sickness: Vitals['sickness'] = null;
  /** A persistent database could not be written. That counts as a write that never ends. */
  hasDiskFailed = false;
  private excusedUntilMs = 0;
  private sickSinceMs = 0;
  private wellSinceMs = 0;
  private aloneSinceMs: number | undefined = undefined;

  constructor(private readonly node: WatchedNode) {}

  get current(): Vitals {
    const { env, memory, options } = this.node;
    const now = env.now();
    const ageMs = (sinceMs: number): number => Math.max(0, Math.round(now - Math.max(sinceMs, this.excusedUntilMs)));
    const busySinceMs = Math.min(memory.savingSinceMs ?? Infinity, env.diskBusySinceMs() ?? Infinity);
    const busyMs = busySinceMs === Infinity ? null : ageMs(busySinceMs);
    const diskBusyMs = this.hasDiskFailed ? this.node.timing.sickMs : busyMs;
    return {
      stalledMs: ageMs(env.shardsRanAtMs() ?? now),
      diskBusyMs,
      diskWorks: !options.durable || (now - memory.savedFromMs < PROOF_MS && (diskBusyMs ?? 0) < PROOF_MS),
      sickness: this.sickness,
    };
  }

  /** The whole process has stood still, which says nothing of its parts. */
  excuse(): void {
    this.excusedUntilMs = this.node.env.now();
  }

  /** What has hung for too long, whether or not the node has taken itself out for it. */
  ailment(isLeaving: boolean): Vitals['sickness'] {
    const { stalledMs, diskBusyMs } = this.current;
    const limitMs = isLeaving ? LEAVING_SICK_MS : this.node.timing.sickMs;
    const duration = `for more than ${limitMs / 1000} s`;
    if (stalledMs > limitMs) return { part: 'shard', reason: `one of its shard threads has been stuck ${duration}` };
    if (this.hasDiskFailed) return { part: 'disk', reason: 'its disk has failed' };
    if ((diskBusyMs ?? 0) > limitMs) return { part: 'disk', reason: `its disk has not finished a write ${duration}` };
    return null;
  }

  /** Returns whether `sickness` has changed. */
  tick(isLeaving: boolean): boolean {
    const { env, contacts, self } = this.node;
    const others = contacts.allReachable().filter(({ name }) => name !== self.name);
    this.probeIfAsked(others);
    const ailment = this.ailment(isLeaving);
    if (ailment === null || !this.canBeSpared(ailment.part, others)) this.aloneSinceMs = undefined;
    else this.aloneSinceMs ??= env.now();
    const isDue = env.now() - (this.aloneSinceMs ?? Infinity) >= TOGETHER_MS;
    if (ailment !== null && isDue && this.sickness?.part !== 'shard' && this.sickness?.part !== ailment.part) {
      this.sickness = ailment;
      this.sickSinceMs = env.now();
      env.log('warn', `this node takes itself out: ${ailment.reason}`, { event: 'sick', reason: ailment.reason });
      return true;
    }
    if (!this.isWell()) this.wellSinceMs = env.now();
    if (this.sickness === null || env.now() - this.wellSinceMs < WELL_MS) return false;
    env.log('info', `its ${this.sickness.part} works again, so this node comes back`, { event: 'well' });
    this.sickness = null;
    return true;
  }

  /** It holds the cluster lock, and cannot even make the generation that takes it out. Its lock file may hang too. */
  get blocksCluster(): boolean {
    const { lockArbiter, committed, self, env } = this.node;
    if (lockArbiter?.lock.hold === undefined || this.sickness?.part !== 'disk') return false;
    const seat = findNode(committed, self.name)?.seat;
    return seat?.isDiskHung === false && env.now() - this.sickSinceMs > STEP_DOWN_MS;
  }

  private isWell(): boolean {
    const { stalledMs, diskBusyMs, diskWorks } = this.current;
    return stalledMs < SUSPECT_MS && (this.sickness?.part === 'disk' ? diskWorks : (diskBusyMs ?? 0) < PROOF_MS);
  }

  /** An idle disk may hang unnoticed, so a node writes to its own while another's is in doubt. */
  private probeIfAsked(others: Contact[]): void {
    const { memory, env } = this.node;
    const isAsked =
      this.sickness?.part === 'disk' ||
      others.some(({ beat: { vitals } }) => vitals.sickness === null && (vitals.diskBusyMs ?? 0) > OVERDUE_MS);
    // A node that has never had anything to write may not know its cluster yet.
    if (isAsked && memory.current.promised > 0 && env.now() - memory.savedFromMs > PROBE_INTERVAL_MS) memory.save();
  }

  private canBeSpared(part: 'shard' | 'disk', others: Contact[]): boolean {
    const { newest, lockArbiter } = this.node;
    const isHeir = ({ name, beat }: Contact): boolean =>
      mayTakeSeat(findNode(newest, name)) &&
      !beat.leaving &&
      beat.vitals.stalledMs < SUSPECT_MS &&
      (part === 'shard' || beat.vitals.diskWorks);
    if (!others.some(isHeir)) return false;
    const canVote = (name: string): boolean =>
      others.some((other) => other.name === name && other.beat.vitals.diskWorks);
    return part === 'shard' || lockArbiter !== undefined || isQuorum(newest, canVote);
  }
}
