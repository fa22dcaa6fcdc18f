import type { ClusterStatus, NodeStatus } from '../../api/types.js';
import type { Contact } from './contacts.js';
import type { Membership } from './membership.js';
import { electorates, type ListedNode, PROTOCOL } from './view.js';

/** Why the node grants no locks, or undefined if it does. */
function whyNotServing({ node, proposer, progress }: Membership): string | undefined {
  const { tenure, listing, keeper, contacts } = node;
  if (tenure.serving) return undefined;
  if (listing === undefined) return 'it is waiting to be admitted to the cluster';
  if (listing.ban !== null) return `it is banned: ${listing.ban.reason}`;
  if (listing.stopped) return 'it is stopped';
  if (listing.removed || progress.wantsToLeave) return 'it is leaving the cluster';
  if (!node.settled) return 'it has just started, and waits one lease';
  if (keeper !== undefined && !node.quorate)
    return `no node that it reaches holds the cluster lock ${keeper.lock.description}`;
  if (keeper === undefined && !node.reachesQuorum) {
    const voters = [...new Set(electorates(node.newest).flat())];
    const missing = voters.filter((name) => contacts.reachable(name) === undefined);
    return `it has no majority: it reaches ${voters.length - missing.length} of ${voters.length} voters, and not ${missing.join(', ')}`;
  }
  if (proposer.obstacle !== undefined) return `it is ${proposer.obstacle}`;
  if (node.host.withholdsLease?.() === true) return 'it has yet to remove public addresses from before its exclusion';
  if (tenure.since !== 0) return 'it is waiting for its lease to be renewed';
  const unreached = node.committed.nodes.filter(({ name, seat }) => seat !== null && !contacts.reachable(name));
  if (node.liveLeader === undefined || unreached.length === 0) return 'it is waiting for the next generation';
  return `it cannot reach every member: not ${unreached.map(({ name }) => name).join(', ')}`;
}

/** As `whyNotServing`, but only once callers should stop waiting. */
export function whyUnavailable(membership: Membership): string | undefined {
  const { tenure, listing, keeper, timing, host } = membership.node;
  if (tenure.serving) return undefined;
  const isOut = listing !== undefined && (listing.stopped || listing.removed || listing.ban !== null);
  const hasWaited =
    host.now() - tenure.servedUntilMs > timing.patienceMs + (keeper?.takeoverMs(membership.node.newest) ?? 0);
  return isOut || tenure.leaving || hasWaited ? `the node is not serving: ${whyNotServing(membership)}` : undefined;
}

function stateOf(membership: Membership, listed: ListedNode): Pick<NodeStatus, 'state' | 'reason'> {
  const contact = membership.node.contacts.reachable(listed.name);
  if (listed.ban !== null)
    return { state: 'banned', reason: `${listed.ban.reason}, for ${listed.ban.durationMs / 1000} s` };
  if (contact === undefined) {
    return { state: 'disconnected', reason: listed.leftInOrder ? 'it left in good order' : 'it does not answer' };
  }
  if (listed.stopped) return { state: 'stopped', reason: 'by command' };
  if (listed.removed || contact.beat.leaving) return { state: 'leaving', reason: 'it is handing its records over' };
  if (listed.seat?.incarnation !== contact.incarnation)
    return { state: 'joining', reason: 'it is not in this generation' };
  if (listed.disabled) return { state: 'disabled', reason: 'by command' };
  const { unhealthy } = contact.beat;
  return { state: unhealthy === null ? 'ok' : 'unhealthy', reason: unhealthy };
}

export function warningsOf({ node, functions }: Membership): string[] {
  const differs = ({ beat }: Contact): boolean =>
    functions !== null && beat.functions !== null && beat.functions !== functions;
  const others = node.contacts.allReachable().filter(differs);
  return others.map(
    ({ name, beat }) => `${name} has other record functions than this node (${beat.functions}, not ${functions})`,
  );
}

export function clusterStatus(
  membership: Membership,
): Omit<ClusterStatus, 'local' | 'addresses' | 'scripts' | 'storage' | 'certificateExpiresAtMs'> {
  const { committed, newest, listing, liveLeader, tenure, contacts } = membership.node;
  const view = committed.generation === 0 ? newest : committed;
  return {
    self: listing?.id ?? -1,
    leader: view.nodes.find(({ name }) => name === liveLeader)?.id ?? null,
    generation: committed.generation,
    serving: tenure.serving,
    ready: tenure.serving && membership.progress.copies.behind === null,
    reason: whyNotServing(membership) ?? membership.progress.copies.behind,
    recovering: committed.generation > 0 && !membership.progress.finished,
    protocol: `${PROTOCOL.major}.${view.protocolMinor}`,
    warnings: [...warningsOf(membership), ...membership.progress.copies.warnings],
    nodes: view.nodes.map((listed) => ({
      id: listed.id,
      name: listed.name,
      address: listed.address,
      ...stateOf(membership, listed),
      active: listed.seat !== null && committed.generation > 0,
      voter: listed.voter,
      disabled: listed.disabled,
      shards: listed.seat?.shards ?? contacts.reachable(listed.name)?.beat.shards ?? 0,
    })),
  };
}
