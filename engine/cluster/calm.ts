import type { Contact } from './contacts.js';
import type { NodeState } from './node-state.js';

/** A node that has been silent for this many beats may have failed, so its lease is watched at every tick. */
const SILENT_BEATS = 3;

/**
 * Whether every node is present, well and in the same generation, and asks for nothing. Then no deadline is near, and a
 * tick between two beats would find nothing to do.
 */
export function isCalm(node: NodeState): boolean {
  const { committed, contacts, timing, env } = node;
  const { generation } = committed;
  if (node.lockArbiter !== undefined || !node.ownSeat.serving || node.newest.generation !== generation) return false;
  const heardSinceMs = env.now() - SILENT_BEATS * timing.beatMs;
  const isContent = ({ beat, beatAtMs, echoAtMs }: Contact): boolean =>
    Math.min(beatAtMs, echoAtMs) > heardSinceMs &&
    beat.leaseMs >= timing.leaseMs &&
    beat.since !== 0 &&
    beat.recovered === generation &&
    !beat.leaving &&
    !beat.isDraining &&
    beat.commands.length + beat.complaints.length === 0;
  const present = contacts.allReachable();
  const hasFailed = ({ name, seat }: (typeof committed.nodes)[number]): boolean =>
    seat !== null && contacts.reachable(name) === undefined;
  return present.every(isContent) && !committed.nodes.some(hasFailed);
}
