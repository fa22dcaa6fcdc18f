import { statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { MainzError } from '../../api/errors.js';
import { DURATION_MS_MAX } from '../../api/limits.js';
import type { PublicAddress } from '../../engine/addresses/agent.js';
import { parseAddress } from '../../net/address.js';
import { canonicalIp } from '../../net/ip.js';
import type { Tunables } from '../../net/user-files/tunables.js';
import type { NodeSettings } from '../node/node-options.js';
import { readLeftovers } from './leftovers.js';
import { AddressHelperLink } from './helper-link.js';

/** What `ctdb setvar` can change while the node runs. */
export interface Tuning {
  monitorIntervalMs: number;
  scriptTimeoutMs: number;
  /** So many monitor events in a row must time out to make the node unhealthy. */
  monitorTimeoutCount: number;
  takesOver: boolean;
  failsBack: boolean;
}

export function tuningOf(tunables: Tunables): Tuning {
  const msOf = (seconds: number): number => Math.min(seconds * 1000, DURATION_MS_MAX);
  return {
    monitorIntervalMs: msOf(Math.max(1, tunables.MonitorInterval)),
    scriptTimeoutMs: msOf(tunables.EventScriptTimeout) || DURATION_MS_MAX,
    monitorTimeoutCount: tunables.MonitorTimeoutCount,
    takesOver: tunables.NoIPTakeover === 0,
    failsBack: tunables.NoIPFailback === 0,
  };
}

/** A host that is rid of an earlier run's addresses, and whose `init` event has passed. */
export interface PreparedHost {
  helper: AddressHelperLink;
  /** Undefined if the node is not to hold any. */
  addresses: PublicAddress[] | undefined;
  ownAddresses: string[];
  hasScripts: boolean;
  tuning: Tuning;
}

/** Undefined for a node without addresses and scripts, unless its last run may have left an address. */
export async function prepareHost(
  settings: NodeSettings,
  cleanUps: (() => unknown)[],
): Promise<PreparedHost | undefined> {
  const { publicAddresses, eventScripts, homeAddress, samba, dataDir } = settings;
  if (publicAddresses === undefined && eventScripts === undefined && readLeftovers(dataDir).length === 0)
    return undefined;
  if (!samba && eventScripts !== undefined && !statSync(eventScripts, { throwIfNoEntry: false })?.isDirectory())
    throw new MainzError('INVALID', `eventScripts ${JSON.stringify(eventScripts)} is not a folder`);
  const { monitorIntervalMs, scriptTimeoutMs, listen, advertise, serve, peers = [], join: seeds = [] } = settings;
  const tuning = samba
    ? tuningOf(samba.tunables)
    : { monitorIntervalMs, scriptTimeoutMs, monitorTimeoutCount: 1, takesOver: true, failsBack: true };
  const ownAddresses = [listen, advertise, serve, ...peers, ...seeds, ...(samba?.nodes ?? [])].flatMap((address) =>
    address ? (canonicalIp(parseAddress(address, 0, 'listen').host) ?? []) : [],
  );
  const helper = new AddressHelperLink(
    {
      ...{ dataDir, ownAddresses, scriptTimeoutMs: tuning.scriptTimeoutMs },
      scriptsDirectory: eventScripts && resolve(eventScripts),
      addressesPath: publicAddresses && resolve(publicAddresses),
      notifyScript: samba && join(samba.base, 'notify.sh'),
    },
    samba ? { CTDB_BASE: samba.base } : {},
  );
  cleanUps.push(() => helper.close());
  const listed = await helper.call('readAddresses');
  if (!samba && publicAddresses !== undefined && listed === undefined)
    throw new MainzError('INVALID', `publicAddresses ${JSON.stringify(publicAddresses)} does not exist`);
  const names = (listed ?? []).map(({ address }) => address);
  if (homeAddress !== undefined && !names.includes(homeAddress))
    throw new MainzError('INVALID', `homeAddress ${homeAddress} is not among the node's public addresses`);
  const { hasScripts } = await helper.call('start', names);
  return {
    helper,
    addresses: publicAddresses === undefined ? undefined : (listed ?? []),
    ownAddresses,
    hasScripts,
    tuning,
  };
}
