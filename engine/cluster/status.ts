import type { ClusterStatus, NodeStatus } from '../../api/types.js';
import type { Contact } from './contacts.js';
import type { Membership } from './membership.js';
import { NO_BACKUPS } from './messages.js';
import { electorates, hasHeirs, type ListedNode, mayTakeSeat, PROTOCOL } from './view.js';

const DRAINING = "it is waiting for its clients' locks, and then leaves";

/** Why the node grants no locks, or undefined if it does. */
function whyNotServing({ node, proposer, handover }: Membership): string | undefined {
  const { ownSeat, listing, lockArbiter, contacts } = node;
  if (ownSeat.serving) return undefined;
  if (node.yielding !== undefined) return node.yielding.why;
  if (node.vitals.sickness !== null) return `it has taken itself out: ${node.vitals.sickness.reason}`;
  if (node.waitsForCluster)
    return 'it has no state and may not found a cluster (--no-founding), so it waits for a node that has state';
  if (listing === undefined) return 'it is waiting to be admitted to the cluster';
  if (listing.ban !== null) return `it is banned: ${listing.ban.reason}`;
  if (listing.stopped) return 'it is stopped';
  if (listing.removed || handover.wantsToLeave) return 'it is leaving the cluster';
  if (!node.settled) return 'it has just started, and waits one lease';
  if (node.newest.generation === 0 && lockArbiter === undefined && node.reachesQuorum && !node.quorate)
    return 'it waits for a majority of founders that have started and may found a cluster';
  if (lockArbiter !== undefined && !node.quorate) {
    const { description, trouble } = lockArbiter.lock;
    return `no node that it reaches holds the cluster lock ${description}${trouble === undefined ? '' : `: ${trouble}`}`;
  }
  if (lockArbiter === undefined && !node.reachesQuorum) {
    const voters = [...new Set(electorates(node.newest).flat())];
    const missing = voters.filter((name) => contacts.reachable(name) === undefined);
    return `it has no majority: it reaches ${voters.length - missing.length} of ${voters.length} voters, and not ${missing.join(', ')}`;
  }
  if (proposer.obstacle !== undefined) return `it is ${proposer.obstacle}`;
  if (node.env.withholdsLease?.() === true) return 'it has yet to remove public addresses from before its exclusion';
  if ((node.vitals.current.diskBusyMs ?? 0) > node.timing.leaseMs) return 'it is waiting for its disk';
  if (ownSeat.since !== 0) return 'it is waiting for its lease to be renewed';
  const unreached = node.committed.nodes.filter(({ name, seat }) => seat !== null && !contacts.reachable(name));
  if (node.liveLeader === undefined || unreached.length === 0) return 'it is waiting for the next generation';
  return `it cannot reach every member: not ${unreached.map(({ name }) => name).join(', ')}`;
}

/** As `whyNotServing`, but only once callers should stop waiting. */
export function whyUnavailable(membership: Membership): string | undefined {
  const { ownSeat, listing, lockArbiter, timing, env, vitals } = membership.node;
  if (ownSeat.serving) return undefined;
  const isOut = (listing !== undefined && !mayTakeSeat(listing)) || vitals.sickness !== null;
  const hasWaited =
    env.now() - ownSeat.servedUntilMs >
    timing.unavailableAfterMs + (lockArbiter?.takeoverMs(membership.node.newest) ?? 0);
  return isOut || ownSeat.leaving || hasWaited ? `the node is not serving: ${whyNotServing(membership)}` : undefined;
}

function stateOf(membership: Membership, listed: ListedNode): Pick<NodeStatus, 'state' | 'reason'> {
  const contact = membership.node.contacts.reachable(listed.name);
  if (listed.ban !== null)
    return { state: 'banned', reason: `${listed.ban.reason}, for ${listed.ban.durationMs / 1000} s` };
  if (contact === undefined) {
    return { state: 'disconnected', reason: listed.leftInOrder ? 'it left in good order' : 'it does not answer' };
  }
  if (contact.beat.isDraining) return { state: 'leaving', reason: DRAINING };
  if (listed.stopped) return { state: 'stopped', reason: 'by command' };
  const { sickness } = contact.beat.vitals;
  if (sickness !== null) return { state: 'unhealthy', reason: `it has taken itself out: ${sickness.reason}` };
  if (listed.removed || contact.beat.leaving) return { state: 'leaving', reason: 'it is handing its records over' };
  if (listed.seat?.incarnation !== contact.incarnation)
    return { state: 'joining', reason: 'it is not in this generation' };
  if (contact.beat.behind !== null) return { state: 'joining', reason: contact.beat.behind };
  if (listed.disabled) return { state: 'disabled', reason: 'by command' };
  const { unhealthy } = contact.beat;
  return { state: unhealthy === null ? 'ok' : 'unhealthy', reason: unhealthy };
}

export function warningsOf({ node, functions, handover }: Membership): string[] {
  const { contacts, vitals, ownSeat, committed } = node;
  const differs = ({ beat }: Contact): boolean =>
    functions !== null && beat.functions !== null && beat.functions !== functions;
  const warnings = contacts
    .allReachable()
    .filter(differs)
    .map(({ name, beat }) => `${name} has other record functions than this node (${beat.functions}, not ${functions})`);
  const ailment = vitals.sickness === null ? vitals.ailment(false) : null;
  if (ailment !== null) warnings.push(`${ailment.reason}; it stays unless enough other nodes are well`);
  if (ownSeat.leaving && !hasHeirs(committed) && !handover.wantsToLeave)
    warnings.push('no active node can take its records, so this node keeps them; they are dropped if it exits');
  return warnings;
}

/** A later recovery changes nothing here, so a node stays ready while others come and go (invariant B6). */
export function isCaughtUp({ node, progress }: Membership): boolean {
  return (
    Math.min(progress.recovered, progress.backedUp) >= Math.max(1, node.ownSeat.since) &&
    progress.copies.behind === null
  );
}

function whyNotReady(membership: Membership): string | null {
  if (membership.isDraining) return DRAINING;
  if (isCaughtUp(membership)) return null;
  const { progress, node } = membership;
  const hasRecovered = progress.recovered >= Math.max(1, node.ownSeat.since);
  return (
    progress.copies.behind ?? (hasRecovered ? 'it is taking its share of the backups' : 'it is in its first recovery')
  );
}

function protocolOf(contact: Contact | undefined): string | null {
  return contact === undefined ? null : `${PROTOCOL.major}.${contact.beat.protocolMinor}`;
}

function backupsOf(
  { node: { contacts, committed } }: Membership,
  { name, seat }: ListedNode,
): Pick<NodeStatus, 'replicatedRecords' | 'recordsWithoutBackup' | 'recordsAwaitingBackup' | 'backingUp'> {
  const contact = contacts.reachable(name);
  const beat = seat !== null && contact?.incarnation === seat.incarnation ? contact.beat : undefined;
  const { ownedCount, lackingCount, mendableCount } = beat?.backups ?? NO_BACKUPS;
  // Early in a generation a node has yet to find out what it lacks, and may not even own the records.
  const isUnsure = seat !== null && (beat?.backedUp ?? 0) < committed.generation;
  return {
    replicatedRecords: ownedCount,
    recordsWithoutBackup: lackingCount,
    recordsAwaitingBackup: mendableCount,
    backingUp: mendableCount > 0 || (isUnsure && contacts.allReachable().some((each) => each.beat.backups.isInUse)),
  };
}

export function clusterStatus(
  membership: Membership,
): Omit<ClusterStatus, 'local' | 'addresses' | 'scripts' | 'storage' | 'certificateExpiresAtMs'> {
  const { committed, newest, listing, liveLeader, ownSeat, contacts } = membership.node;
  const view = committed.generation === 0 ? newest : committed;
  return {
    self: listing?.id ?? -1,
    leader: view.nodes.find(({ name }) => name === liveLeader)?.id ?? null,
    generation: committed.generation,
    serving: ownSeat.serving,
    ready: ownSeat.serving && whyNotReady(membership) === null,
    reason: whyNotServing(membership) ?? whyNotReady(membership),
    recovering: committed.generation > 0 && !membership.progress.finished,
    protocol: `${PROTOCOL.major}.${view.protocolMinor}`,
    warnings: [...warningsOf(membership), ...membership.progress.copies.warnings],
    nodes: view.nodes.map((listed) => ({
      id: listed.id,
      name: listed.name,
      address: listed.address,
      ...stateOf(membership, listed),
      active: listed.seat !== null && committed.generation > 0,
      protocol: protocolOf(contacts.reachable(listed.name)),
      voter: listed.voter,
      disabled: listed.disabled,
      shards: listed.seat?.shards ?? contacts.reachable(listed.name)?.beat.shards ?? 0,
      ...backupsOf(membership, listed),
    })),
  };
}
