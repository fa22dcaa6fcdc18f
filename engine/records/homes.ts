import { PARTITION_COUNT } from '../../api/limits.js';
import type { Roster } from './routes.js';

/** The ids of the members that are lmasters: those that stay, or all if all are leaving. */
function candidatesOf(members: Roster['members']): number[] {
  const staying = members.filter((member) => !member.leaving);
  return (staying.length > 0 ? staying : members).map((member) => member.id);
}

/**
 * A node's claim to a partition, which is part of the peer protocol. Each step can be undone, so no two nodes have the
 * same claim. It is signed, since V8 keeps such numbers off the heap.
 */
function claimOf(node: number, partition: number): number {
  let word = (node + 1) * PARTITION_COUNT + partition;
  word = Math.imul(word ^ (word >>> 16), 0x7feb352d);
  word = Math.imul(word ^ (word >>> 15), 0x846ca68b);
  return word ^ (word >>> 16);
}

function strongestClaimant(nodes: readonly number[], partition: number): number {
  let best = nodes[0];
  for (const node of nodes) if (claimOf(node, partition) > claimOf(best, partition)) best = node;
  return best;
}

/** The map before protocol 1.2. It is scrambled, or with as many nodes as shards each shard would deal with one lmaster only. */
function byRemainder(nodes: readonly number[], partition: number): number {
  return nodes[(Math.imul(partition, 0x9e3779b1) >>> 16) % nodes.length];
}

/**
 * The id of each partition's lmaster. From protocol 1.2 the map is by rendezvous hashing, so a node that comes or goes
 * moves its own share and no other.
 */
export function homesOf(roster: Pick<Roster, 'members' | 'protocolMinor'>): Uint16Array {
  const nodes = candidatesOf(roster.members);
  const choose = roster.protocolMinor < 2 ? byRemainder : strongestClaimant;
  const homes = new Uint16Array(PARTITION_COUNT);
  for (let partition = 0; partition < PARTITION_COUNT; partition++) homes[partition] = choose(nodes, partition);
  return homes;
}

/** The partition's home under protocol 1.2, and then the nodes that would be, each if those before it were gone. */
export function successionOf(roster: Pick<Roster, 'members'>, partition: number): number[] {
  return candidatesOf(roster.members).sort((a, b) => claimOf(b, partition) - claimOf(a, partition));
}
