import { createHash } from 'node:crypto';
import type { NodeState } from '../../engine/cluster/node-state.js';
import { homesOf } from '../../engine/records/homes.js';
import { formatAddress, GATEWAY_PORT, isWildcard, parseAddress, PEER_PORT } from '../../net/address.js';
import type { MapMember } from '../../net/protocol/gateway-map.js';
import type { NodeSettings } from '../node/node-options.js';
import type { Resources } from './resources.js';
import type { Shards } from './shards.js';

/** The address at which routed clients dial this node, or null if it has no gateway. */
export function advertisedGateway(
  { serve, listen, advertiseGateway }: NodeSettings,
  { gateway, identity }: Pick<Resources, 'gateway' | 'identity'>,
): string | null {
  if (gateway === undefined || serve === undefined) return null;
  if (advertiseGateway !== undefined) {
    const { host, port } = parseAddress(advertiseGateway, 0, 'advertiseGateway');
    return formatAddress({ host, port: port || gateway.port });
  }
  // As it was written, since a certificate has the name.
  const { host } = parseAddress(serve, GATEWAY_PORT, 'serve');
  const takesPeerHost = isWildcard(host) && listen !== undefined;
  return formatAddress({
    ...gateway,
    host: takesPeerHost ? parseAddress(identity.address, PEER_PORT, 'listen').host : host,
  });
}

/** Gives the gateway the map for its routed clients, whenever the generation or a member's gateway changes. */
export class GatewayMaps {
  private generation = 0;
  private members: MapMember[] = [];

  constructor(
    private readonly node: NodeState,
    private readonly shards: Shards,
  ) {}

  review(): void {
    const { committed, contacts, listing } = this.node;
    const { generation, protocolMinor, lineage } = committed;
    if (generation === 0 || listing === undefined) return;
    const members: MapMember[] = [];
    for (const { id, name, seat } of committed.nodes) {
      if (seat === null) continue;
      const beat = contacts.reachable(name)?.beat;
      const isOpen = beat !== undefined && !beat.isDraining && !beat.leaving && !seat.leaving;
      members.push({ id, gateway: isOpen ? beat.gateway : null, shards: seat.shards });
    }
    const isSame = (member: MapMember, i: number): boolean => member.gateway === this.members[i].gateway;
    if (members.length === 0 || (generation === this.generation && members.every(isSame))) return;
    this.generation = generation;
    this.members = members;
    const seats = committed.nodes.flatMap(({ id, seat }) => (seat === null ? [] : [{ id, ...seat }]));
    const indexes = new Map(members.map(({ id }, index) => [id, index]));
    const homes = Buffer.from(
      Uint8Array.from(homesOf({ members: seats, protocolMinor }), (id) => indexes.get(id) ?? 0),
    );
    const cluster = createHash('sha256').update(lineage).digest('base64url').slice(0, 22);
    const map = { cluster, generation, node: listing.id, members, homes: homes.toString('base64') };
    this.shards.tellAll({ kind: 'map', map });
  }
}
