import { randomUUID } from 'node:crypto';
import { isIP } from 'node:net';
import { MainzError } from '../../api/errors.js';
import type { LoggedEvent } from '../../api/observations.js';
import { type Address, GATEWAY_PORT, isWildcard, parseAddress, PEER_PORT } from '../../net/address.js';
import { openClusterLock } from '../../net/cluster-lock/open-cluster-lock.js';
import type { OpenClusterLock } from '../../net/cluster-lock/polled-lock.js';
import { Names } from '../../net/peers/names.js';
import { PeerPort } from '../../net/peers/peer-port.js';
import { findServingMember } from '../../net/peers/probe.js';
import type { LinkSettings } from '../../net/peers/shard-links.js';
import { monotonicMs } from '../threads/clock.js';
import { type Credentials, readCredentials } from '../node/credentials.js';
import type { NodeSettings } from '../node/node-options.js';
import { DataDirectory, type StoredState } from './data-directory.js';
import { type PreparedHost, prepareHost } from '../addresses/host-setup.js';
import { findIdentity, type Identity } from './identity.js';
import { createLog, type Log } from './log.js';
import { findAddress, hostToBind } from './own-address.js';

const PROBE_TIMEOUT_MS = 3000;

/** What a node takes from the system before it starts any thread, since any of it may be refused. */
export interface Resources {
  directory: DataDirectory | undefined;
  stored: StoredState | undefined;
  peerPort: PeerPort | undefined;
  gateway: Address | undefined;
  identity: Identity;
  /** As they were at the start. */
  credentials: Credentials;
  links: LinkSettings;
  names: Names;
  log: Log;
  /** The latest lines of the log. */
  events: LoggedEvent[];
  lock: OpenClusterLock | undefined;
  host: PreparedHost | undefined;
}

export interface CleanUps {
  /** For when the node has stopped, even if a shard's thread hangs. */
  soon: (() => unknown)[];
  /** For when no shard can write any more. */
  afterShards: (() => unknown)[];
}

/** A second cluster beside one that works would grant the same locks. */
async function checkNoMemberServes(
  { cluster, name, memory }: StoredState,
  address: string,
  links: LinkSettings,
  names: Names,
): Promise<void> {
  const others = memory.accepted.nodes.filter((node) => node.name !== name).map((node) => node.address);
  const hello = { name, address, cluster, incarnation: randomUUID(), arbiter: '' };
  const member = await findServingMember(others, { hello, links, names }, PROBE_TIMEOUT_MS);
  if (member === undefined) return;
  const cure = 'start this node without --refound, or stop that one first';
  throw new MainzError('INVALID', `--refound is refused, since the former member ${member} still serves; ${cure}`);
}

/** Adds to the clean-ups as it goes, so that a failure half-way leaves nothing open. */
export async function acquireResources(
  settings: NodeSettings,
  { soon: cleanUps, afterShards }: CleanUps,
): Promise<Resources> {
  const events: LoggedEvent[] = [];
  // The node's name may depend on a lookup.
  let log = createLog(settings.logLevel, settings.listen ?? 'local', events);
  const names = new Names((message) => log.warn(message));
  const listen = settings.listen === undefined ? undefined : parseAddress(settings.listen, PEER_PORT, 'listen');
  const serve = settings.serve === undefined ? undefined : parseAddress(settings.serve, GATEWAY_PORT, 'serve');
  const listenAt = listen && { ...listen, host: await hostToBind(settings, 'listen', names) };
  const serveAt = serve && { ...serve, host: await hostToBind(settings, 'serve', names) };
  const directory = settings.dataDir === undefined ? undefined : new DataDirectory(settings.dataDir);
  afterShards.push(() => directory?.close());
  const stored = directory?.load();
  directory?.prepare();
  const peerPort = listenAt && (await PeerPort.open(listenAt));
  cleanUps.push(() => peerPort?.close());
  if (settings.samba !== undefined) peerPort?.admitOnly(settings.samba.nodes);
  const bound = listen && peerPort && { ...listen, port: peerPort.port };
  const address = await findAddress(settings, bound, stored !== undefined, names);
  const credentials = readCredentials(settings);
  const links = {
    peerKeys: credentials.peerKeys,
    localAddress: listen !== undefined && isIP(listen.host) !== 0 && !isWildcard(listen.host) ? listen.host : undefined,
  };
  if (settings.refound === true && stored !== undefined) await checkNoMemberServes(stored, address, links, names);
  const identity = findIdentity(settings, address, stored);
  log = createLog(settings.logLevel, identity.name, events);
  let gateway: Address | undefined;
  if (serveAt !== undefined) {
    const { reserveGatewayAddress } = await import('../../net/gateway/port.js');
    gateway = await reserveGatewayAddress(serveAt);
  }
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
  return { directory, stored, peerPort, gateway, identity, credentials, links, names, log, events, lock, host };
}
