import { NODES_MAX, PARTITION_COUNT, SHARDS_MAX } from '../../api/limits.js';

export interface MapMember {
  id: number;
  /** As `host:port`, or null if clients cannot or should not dial it. */
  gateway: string | null;
  shards: number;
}

/** Where each key is at home, as a gateway tells its routed clients. */
export interface GatewayMap {
  /** Differs between clusters, and fits a header. */
  cluster: string;
  generation: number;
  /** The node and the shard that sent it. */
  node: number;
  shard: number;
  members: MapMember[];
  /** In base64: for each partition one byte, the index in `members` of its home. */
  homes: string;
}

function isMember(member: MapMember): boolean {
  const { id, gateway, shards } = member;
  const hasShards = Number.isInteger(shards) && shards >= 1 && shards <= SHARDS_MAX;
  return Number.isInteger(id) && hasShards && (gateway === null || typeof gateway === 'string');
}

/** Throws if it is not a map. */
export function parseMap(json: string): Omit<GatewayMap, 'homes'> & { homes: Uint8Array } {
  const map = JSON.parse(json) as GatewayMap;
  const homes = Buffer.from(map.homes, 'base64');
  const { cluster, members } = map;
  const isSound =
    /^[\w-]{1,64}$/.test(cluster) &&
    members.length <= NODES_MAX &&
    members.every(isMember) &&
    homes.length === PARTITION_COUNT &&
    homes.every((index) => index < members.length);
  if (!isSound) throw new Error('a malformed map');
  return { ...map, homes };
}
