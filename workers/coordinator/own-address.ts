import { networkInterfaces } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { MainzError, messageOf } from '../../api/errors.js';
import { type Address, formatAddress, isLoopback, isWildcard, parseAddress, PEER_PORT } from '../../net/address.js';
import { Names } from '../../net/peers/names.js';
import type { NodeSettings } from '../node/node-options.js';

/** The name and address of a node without a peer port. */
const ALONE = 'local';
/** A lookup that a start cannot do without is repeated for this long. */
const RETRY_MS_MAX = 5000;
const RETRY_PAUSE_MS = 500;
/** Once the node has found itself among its peers, the other names get this long to turn out to be it too. */
const OTHER_NAMES_MS_MAX = 500;

/** The failure is `UNAVAILABLE`, so that a service manager tries again. */
async function withRetries<T>(option: string, lookUp: () => Promise<T>): Promise<T> {
  const endsAtMs = performance.now() + RETRY_MS_MAX;
  for (;;) {
    try {
      return await lookUp();
    } catch (cause) {
      if (performance.now() > endsAtMs)
        throw new MainzError('UNAVAILABLE', `${option}: ${messageOf(cause)}`, { cause });
    }
    await sleep(RETRY_PAUSE_MS);
  }
}

/**
 * Gives the IP address to bind for this option. Whoever can reach a port without a secret can take any lock, so that
 * needs saying out loud.
 */
export async function hostToBind(settings: NodeSettings, option: 'listen' | 'serve', names: Names): Promise<string> {
  const address = settings[option] as string;
  const { host } = parseAddress(address, 0, option);
  const ips = await withRetries(option, () => names.lookUp(host));
  if (settings.secret !== undefined || settings.insecure || ips.every(isLoopback)) return ips[0];
  throw new MainzError('INVALID', `${option} ${address} is beyond loopback, so it needs secret, or else insecure`);
}

/** The same judgement, for a caller that binds nothing. */
export async function checkExposure(settings: NodeSettings, option: 'listen' | 'serve'): Promise<void> {
  if (settings[option] === undefined || settings.secret !== undefined || settings.insecure) return;
  await hostToBind(settings, option, new Names(() => {}));
}

/** The entries of `peers` that lead to the peer port, however they are spelt. Rejects if a failed lookup may hide it. */
async function findSelf(listen: Address, peers: readonly string[], names: Names): Promise<string[]> {
  if (peers.includes(formatAddress(listen))) return [formatAddress(listen)];
  const interfaces = (): string[] =>
    Object.values(networkInterfaces()).flatMap((list) => list?.map(({ address }) => address) ?? []);
  const own = isWildcard(listen.host) ? interfaces() : names.known(listen.host);
  const found: string[] = [];
  const lookups = peers.map(async (peer) => {
    const { host, port } = parseAddress(peer, PEER_PORT, 'peers');
    if (port !== listen.port || !(await names.lookUp(host)).some((ip) => own.includes(ip))) return false;
    found.push(peer);
    return true;
  });
  const all = Promise.allSettled(lookups);
  const soonAfterMatch = lookups.map((lookup) =>
    lookup.then(
      (matches): Promise<unknown> => (matches ? sleep(OTHER_NAMES_MS_MAX) : all),
      () => all,
    ),
  );
  await Promise.race([all, ...soonAfterMatch]);
  if (found.length === 0) await Promise.all(lookups);
  return found;
}

/** The address that peers dial. `listen` has the port that was really bound. */
export async function findAddress(
  { advertise, peers = [] }: NodeSettings,
  listen: Address | undefined,
  hasState: boolean,
  names: Names,
): Promise<string> {
  if (listen === undefined) return ALONE;
  if (advertise !== undefined) return advertise;
  const search = (): Promise<string[]> => findSelf(listen, peers, names);
  // A node that has a name already can be reached at the address of its port just as well.
  const canDoWithout = hasState && !isWildcard(listen.host);
  const candidates = await (canDoWithout ? search().catch(() => []) : withRetries('peers', search));
  if (candidates.length === 1) return candidates[0];
  if (candidates.length === 0 && !isWildcard(listen.host)) return formatAddress(listen);
  throw new MainzError(
    'INVALID',
    `listen ${formatAddress(listen)} does not say which address peers should dial; set advertise`,
  );
}
