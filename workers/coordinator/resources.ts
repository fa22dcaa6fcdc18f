import { isIP } from 'node:net';
import type { LoggedEvent } from '../../api/observations.js';
import { type Address, GATEWAY_PORT, parseAddress, PEER_PORT } from '../../net/address.js';
import { openClusterLock } from '../../net/cluster-lock/open-cluster-lock.js';
import type { OpenClusterLock } from '../../net/cluster-lock/polled-lock.js';
import { derivePeerKey } from '../../net/peers/encryption.js';
import { PeerPort } from '../../net/peers/peer-port.js';
import type { LinkSettings } from '../../net/peers/shard-links.js';
import { monotonicMs } from '../clock.js';
import type { NodeSettings } from '../node-options.js';
import { DataDirectory, type StoredState } from './data-directory.js';
import { type PreparedHost, prepareHost } from './host-setup.js';
import { checkExposure, findIdentity, type Identity, isWildcard } from './identity.js';
import { createLog, type Log } from './log.js';

/** What a node takes from the system before it starts any thread, since any of it may be refused. */
export interface Resources {
  directory: DataDirectory | undefined;
  stored: StoredState | undefined;
  peerPort: PeerPort | undefined;
  gateway: Address | undefined;
  identity: Identity;
  links: LinkSettings;
  log: Log;
  /** The latest lines of the log. */
  events: LoggedEvent[];
  lock: OpenClusterLock | undefined;
  host: PreparedHost | undefined;
}

/** Adds to `cleanUps` as it goes, so that a failure half-way leaves nothing open. */
export async function acquireResources(settings: NodeSettings, cleanUps: (() => unknown)[]): Promise<Resources> {
  await checkExposure(settings, 'listen');
  await checkExposure(settings, 'serve');
  const directory = settings.dataDir === undefined ? undefined : new DataDirectory(settings.dataDir);
  cleanUps.push(() => directory?.close());
  const stored = directory?.load();
  const listen = settings.listen === undefined ? undefined : parseAddress(settings.listen, PEER_PORT, 'listen');
  const peerPort = listen && (await PeerPort.open(listen));
  cleanUps.push(() => peerPort?.close());
  if (settings.samba !== undefined) peerPort?.admitOnly(settings.samba.nodes);
  const identity = await findIdentity(settings, listen && peerPort && { ...listen, port: peerPort.port }, stored);
  let gateway: Address | undefined;
  if (settings.serve !== undefined) {
    const { reserveGatewayAddress } = await import('../../net/gateway/port.js');
    gateway = await reserveGatewayAddress(parseAddress(settings.serve, GATEWAY_PORT, 'serve'));
  }
  const links = {
    peerKey: settings.secret === undefined || listen === undefined ? undefined : derivePeerKey(settings.secret),
    localAddress: listen !== undefined && isIP(listen.host) !== 0 && !isWildcard(listen.host) ? listen.host : undefined,
  };
  const events: LoggedEvent[] = [];
  const log = createLog(settings.logLevel, identity.name, events);
  if (peerPort !== undefined) {
    const cure = 'if it is a node, add it and run "ctdb reloadnodes"';
    peerPort.onUnlisted = (host) =>
      log.warn({ host }, `${host} is refused, since it is not in ${settings.samba?.nodesSource}; ${cure}`);
  }
  // After the port and the directory, which keep a second start from removing a running node's addresses.
  const host = await prepareHost(settings, cleanUps);
  const { clusterLock, clusterLockDelayMs, leaseMs } = settings;
  const context = { leaseMs, now: monotonicMs, warn: (message: string) => log.warn(message) };
  const lock =
    clusterLock === undefined
      ? undefined
      : await openClusterLock(clusterLock, clusterLockDelayMs, identity.name, context);
  cleanUps.push(() => lock?.close());
  return { directory, stored, peerPort, gateway, identity, links, log, events, lock, host };
}
