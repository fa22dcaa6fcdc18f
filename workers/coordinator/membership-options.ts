import type { MembershipOptions } from '../../engine/cluster/environment.js';
import { refounded } from '../../engine/cluster/lineage.js';
import { PROTOCOL } from '../../engine/cluster/view.js';
import type { NodeSettings } from '../node/node-options.js';
import { advertisedGateway } from './gateway-map.js';
import type { Resources } from './resources.js';

/** What the cluster protocol starts from. It logs where that departs from what the data directory remembers. */
export function membershipOptions(
  settings: NodeSettings,
  resources: Resources,
  incarnation: string,
): MembershipOptions {
  const { identity, peerPort, stored, directory, log, lock } = resources;
  const { name, address, founders } = identity;
  const { leaseMs, shards, force, founding, join, samba } = settings;
  let remembered = stored?.memory;
  if (settings.refound === true && remembered !== undefined) {
    const former = remembered.accepted.nodes.map((node) => node.name).filter((other) => other !== name);
    log.warn(`this node becomes the whole cluster, without ${former.join(', ') || 'any other'}; add nodes with --join`);
    if (former.length > 0)
      log.warn('commits may be lost if the others went on without this node, so keep their data directories');
    const followsCalendar = lock?.keepsGeneration === false;
    remembered = refounded(remembered, { name, address, incarnation, followsCalendar }, Date.now());
  }
  if (identity.hasMoved) {
    const known = `none of the members that its data directory knows (${identity.avoided.join(', ')})`;
    log.warn(`--peers names ${known}, so this node dials only those peers: ${settings.peers?.join(', ')}`);
  }
  return {
    ...{ name, address, incarnation, founders, founding, leaseMs, shards, force, lock, remembered },
    gateway: advertisedGateway(settings, resources),
    protocolMinor: PROTOCOL.minor,
    joining: join !== undefined || samba !== undefined,
    wantedId: samba?.pnn,
    alone: peerPort === undefined,
    durable: directory !== undefined,
  };
}
