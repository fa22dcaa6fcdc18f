import type { CopiesReport } from '../persistent/report.js';
import type { NodeState } from './node-state.js';
import { findNode, type View } from './view.js';

/** Follows recoveries and this node's handover to their ends, and tells the application of both. */
export class Progress {
  /** The last generation whose recovery this node's shards have finished. */
  recovered = 0;
  /** The last generation whose members could not be sure to have the last persistent commit. */
  copiesInDoubt = 0;
  copies: CopiesReport = { behind: null, warnings: [] };
  wantsToLeave = false;
  /** It gave up its last seat with no record left. */
  handedOver = false;
  /** Whether every member has finished the committed view's recovery. */
  finished = false;
  private committedAtMs = 0;
  private recordsSent = 0;
  private advancedAtMs = 0;

  constructor(private readonly node: NodeState) {}

  onCommit(before: View, view: View): void {
    const { host, culprits } = this.node;
    culprits.close(before, this.finished, view);
    this.finished = false;
    this.committedAtMs = host.now();
    const { generation, reason } = view;
    host.log('info', `generation ${generation}: ${reason}`, { event: 'recoveryStarted', generation, reason });
    this.logElection(before, view);
    for (const { id, name, seat } of before.nodes) {
      const after = findNode(view, name);
      if (seat === null || after?.seat?.since === seat.since) continue;
      const orderly = after?.leftInOrder ?? seat.leaving;
      const fields = { event: 'exclusion', generation, peer: name, reason: reasonAbout(name, view) };
      if (!orderly) host.log('warn', `excluded: ${fields.reason}`, fields);
      host.emit({ name: 'nodeDown', detail: { id, name, orderly } });
    }
    for (const { id, name, seat } of view.nodes) {
      if (seat === null || findNode(before, name)?.seat?.since === seat.since) continue;
      host.emit({ name: 'nodeUp', detail: { id, name } });
    }
    host.emit({ name: 'recoveryStarted', detail: { generation, reason } });
  }

  private logElection({ leader: former }: View, view: View): void {
    const { leader, generation } = view;
    if (leader === null || leader.incarnation === former?.incarnation) return;
    const reason =
      former === null
        ? 'there was no leader'
        : `the last leader was ${former.name}, and ${reasonAbout(former.name, view)}`;
    this.node.host.log('info', `${leader.name} is elected: ${reason}`, {
      event: 'election',
      generation,
      leader: leader.name,
      reason,
    });
  }

  checkRecovery(): boolean {
    const { committed, contacts, host, culprits } = this.node;
    const { generation } = committed;
    if (this.finished || generation === 0) return this.finished;
    const isDone = (name: string): boolean => contacts.reachable(name)?.beat.recovered === generation;
    if (!committed.nodes.every(({ name, seat }) => seat === null || isDone(name))) return false;
    culprits.acquit(committed);
    const durationMs = host.now() - this.committedAtMs;
    host.log('info', `generation ${generation}: recovered in ${Math.round(durationMs)} ms`, {
      event: 'recoveryFinished',
      generation,
      durationMs,
    });
    host.emit({ name: 'recoveryFinished', detail: { generation, durationMs } });
    return (this.finished = true);
  }

  takeSeat(since: number): void {
    this.handedOver = false;
    this.node.tenure.take(since);
  }

  leave(): void {
    if (!this.wantsToLeave) this.advancedAtMs = this.node.host.now();
    this.wantsToLeave = true;
  }

  finishHandover(): void {
    if (!this.node.tenure.leaving) return;
    this.handedOver = true;
    this.advancedAtMs = this.node.host.now();
    this.node.tenure.giveUp();
  }

  /** Gives up a handover that has stuck, as it does behind a thread that never lets go. Returns whether it did. */
  tick(): boolean {
    const { host, tenure, timing } = this.node;
    if (tenure.since === 0) return false;
    const sent = host.recordsSent();
    if (sent !== this.recordsSent || !(tenure.leaving || this.wantsToLeave)) this.advancedAtMs = host.now();
    this.recordsSent = sent;
    if (host.now() - this.advancedAtMs < timing.handoverStallMs) return false;
    host.log('warn', 'the handover is stuck, so the remaining records are dropped');
    this.advancedAtMs = host.now();
    tenure.giveUp();
    return true;
  }

  /** Whether ending the node now loses nothing that waiting could save. */
  get hasLeft(): boolean {
    const { committed, contacts, tenure, keeper, host, timing, self } = this.node;
    if (!this.wantsToLeave) return false;
    const others = committed.nodes.filter(({ name }) => name !== self.name && contacts.reachable(name) !== undefined);
    const heirs = others.filter(({ name, stopped, removed, ban }) => {
      return !stopped && !removed && ban === null && contacts.reachable(name)?.beat.leaving === false;
    });
    if (heirs.length === 0 || (keeper === undefined && !this.node.reachesQuorum)) return true;
    if (tenure.since !== 0) return false;
    // The others may need this node's vote for the view without it.
    const isStillListed = findNode(committed, self.name)?.seat?.incarnation === self.incarnation;
    return !isStillListed || host.now() - this.advancedAtMs > 2 * timing.leaseMs;
  }
}

/** This node may have missed the view that gave the reason. */
function reasonAbout(name: string, { reason }: View): string {
  const parts = reason.split('; ').filter((part) => part.startsWith(`${name} `));
  return parts.join('; ') || `${name} was out of touch with a majority or with this node`;
}
