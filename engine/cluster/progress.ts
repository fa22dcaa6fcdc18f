import type { CopiesReport } from '../persistent/report.js';
import type { NodeState } from './node-state.js';
import { findNode, type View } from './view.js';

/** Follows recoveries to their ends, and tells the application of them. */
export class Progress {
  /** The last generation whose recovery this node's shards have finished. */
  recovered = 0;
  /** The last generation in which the other members have made their backups on this node. */
  backedUp = 0;
  /** The last generation whose members could not be sure to have the last persistent commit. */
  copiesInDoubt = 0;
  copies: CopiesReport = { behind: null, warnings: [] };
  /** Whether every member has finished the committed view's recovery. */
  finished = false;
  private committedAtMs = 0;
  private overrunIn = 0;

  constructor(private readonly node: NodeState) {}

  onCommit(before: View, view: View): void {
    const { env, culprits } = this.node;
    culprits.close(before, this.finished, view);
    this.finished = false;
    this.committedAtMs = env.now();
    const { generation, reason } = view;
    env.log('info', `generation ${generation}: ${reason}`, { event: 'recoveryStarted', generation, reason });
    this.logElection(before, view);
    for (const { id, name, seat } of before.nodes) {
      const after = findNode(view, name);
      if (seat === null || after?.seat?.since === seat.since) continue;
      const orderly = after?.leftInOrder ?? seat.leaving;
      const fields = { event: 'exclusion', generation, peer: name, reason: reasonAbout(name, view) };
      if (!orderly) env.log('warn', `excluded: ${fields.reason}`, fields);
      env.emit({ name: 'nodeDown', detail: { id, name, orderly } });
    }
    for (const { id, name, seat } of view.nodes) {
      if (seat === null || findNode(before, name)?.seat?.since === seat.since) continue;
      env.emit({ name: 'nodeUp', detail: { id, name } });
    }
    env.emit({ name: 'recoveryStarted', detail: { generation, reason } });
  }

  private logElection({ leader: former }: View, view: View): void {
    const { leader, generation } = view;
    if (leader === null || leader.incarnation === former?.incarnation) return;
    const reason =
      former === null
        ? 'there was no leader'
        : `the last leader was ${former.name}, and ${reasonAbout(former.name, view)}`;
    this.node.env.log('info', `${leader.name} is elected: ${reason}`, {
      event: 'election',
      generation,
      leader: leader.name,
      reason,
    });
  }

  /** Each shard says so. */
  onBackupsOverrun(generation: number): void {
    if (generation <= this.overrunIn) return;
    this.overrunIn = generation;
    const loss = 'possible loss: more nodes were lost at once than replicated records have backups';
    this.node.env.log('warn', `${loss}, so stores may be undone and locks lost`, {
      event: 'backupsOverrun',
      generation,
    });
  }

  checkRecovery(): boolean {
    const { committed, contacts, env, culprits } = this.node;
    const { generation } = committed;
    if (this.finished || generation === 0) return this.finished;
    const isDone = (name: string): boolean => contacts.reachable(name)?.beat.recovered === generation;
    if (!committed.nodes.every(({ name, seat }) => seat === null || isDone(name))) return false;
    culprits.acquit();
    const durationMs = env.now() - this.committedAtMs;
    env.log('info', `generation ${generation}: recovered in ${Math.round(durationMs)} ms`, {
      event: 'recoveryFinished',
      generation,
      durationMs,
    });
    env.emit({ name: 'recoveryFinished', detail: { generation, durationMs } });
    this.finished = true;
    return this.finished;
  }
}

/** This node may have missed the view that gave the reason. */
function reasonAbout(name: string, { reason }: View): string {
  const parts = reason.split('; ').filter((part) => part.startsWith(`${name} `));
  return parts.join('; ') || `${name} was out of touch with a majority or with this node`;
}
