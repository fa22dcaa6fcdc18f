import { createHash } from 'node:crypto';
import { MainzError } from '../../api/errors.js';
import { formatAddress, PEER_PORT } from '../../net/address.js';
import type { NodeSettings } from '../node/node-options.js';
import type { SambaSettings } from '../samba/settings.js';
import type { StoredState } from './data-directory.js';

export interface Identity {
  name: string;
  address: string;
  /** Null until a joining node has reached a member. */
  cluster: string | null;
  founders: (string | null)[];
  /** Addresses of known members that must not be dialled, since the directory has been moved or copied. */
  avoided: string[];
  /** At this start, `peers` named none of the members that the directory knows. */
  hasMoved: boolean;
}

/** What the data directory remembers outweighs the options. */
export function findIdentity(settings: NodeSettings, address: string, stored: StoredState | undefined): Identity {
  const { peers = [address], join, dataDir, samba } = settings;
  const fresh = { address, avoided: [], hasMoved: false };
  if (samba !== undefined) return { ...fresh, ...sambaIdentity(samba, address, stored, dataDir as string) };
  if (settings.refound === true) {
    if (stored === undefined || stored.memory.accepted.generation === 0)
      throw new MainzError('INVALID', `dataDir ${dataDir} has no state of a cluster, so there is nothing to refound`);
    return { ...fresh, name: stored.name, cluster: stored.cluster, founders: stored.founders };
  }
  if (stored !== undefined) {
    const { nodes, generation } = stored.memory.accepted;
    const hasPeers = nodes.some(({ name }) => name !== stored.name);
    if (hasPeers && settings.listen === undefined) {
      throw new MainzError('INVALID', `dataDir ${dataDir} belongs to a node of a cluster, which needs listen`);
    }
    const isFounderAlone = stored.founders.length === 1 && !hasPeers && generation > 0;
    if (isFounderAlone && (peers.length > 1 || join !== undefined)) {
      throw new MainzError(
        'INVALID',
        `dataDir ${dataDir} belongs to another cluster, of one node; keep it, and give this node an empty one`,
      );
    }
    if (settings.name !== undefined && settings.name !== stored.name) {
      throw new MainzError('INVALID', `dataDir ${dataDir} belongs to the node named ${stored.name}`);
    }
    const { name, cluster, founders } = stored;
    return { name, address, cluster, founders, ...findAvoided(settings.peers, stored) };
  }
  if (join !== undefined) return { ...fresh, name: settings.name ?? address, cluster: null, founders: [] };
  if (!peers.includes(address))
    throw new MainzError('INVALID', `peers must include this node's own address, ${address}`);
  const founders = peers.toSorted(compareAddresses);
  return { ...fresh, name: address, cluster: clusterIdOf(founders), founders };
}

/** A directory under other peers has been moved or copied. If it is a copy, its known members are another's cluster. */
function findAvoided(peers: string[] | undefined, stored: StoredState): Pick<Identity, 'avoided' | 'hasMoved'> {
  const { nodes } = stored.memory.accepted;
  const others = nodes.filter(({ name }) => name !== stored.name).map(({ address }) => address);
  const namesMember = nodes.some(({ name, address }) => peers?.includes(name) || peers?.includes(address));
  const hasMoved = peers !== undefined && others.length > 0 && !namesMember;
  const isStillAvoided = (address: string): boolean => stored.avoided.includes(address) && !peers?.includes(address);
  return { avoided: hasMoved ? others : others.filter(isStillAvoided), hasMoved };
}

/** The nodes file numbers the nodes, and may grow, so the cluster's id cannot depend on it. */
function sambaIdentity(
  { nodes, nodesSource }: SambaSettings,
  address: string,
  stored: StoredState | undefined,
  dataDir: string,
): Pick<Identity, 'name' | 'cluster' | 'founders'> {
  const founders = nodes.map((host) => host && formatAddress({ host, port: PEER_PORT }));
  const moved = stored?.memory.accepted.nodes.find(({ id, name }) => founders[id] !== null && founders[id] !== name);
  if (moved !== undefined) {
    const cure = `put "#" in front of a node to delete it, or stop every node and move ${dataDir} and its like aside on each`;
    throw new MainzError('INVALID', `${nodesSource} no longer has ${moved.name} as node ${moved.id}; ${cure}`);
  }
  return { name: address, cluster: 'samba', founders };
}

function clusterIdOf(founders: readonly (string | null)[]): string {
  return createHash('sha256').update(JSON.stringify(founders)).digest('hex').slice(0, 16);
}

/** Numbers count as numbers, so that ids follow the order in which people list addresses. It must not depend on a locale. */
function compareAddresses(a: string, b: string): number {
  const [left, right] = [a, b].map(
    (address) => `${address.replace(/\d+/g, (digits) => digits.padStart(8, '0'))} ${address}`,
  );
  return left < right ? -1 : 1;
}
