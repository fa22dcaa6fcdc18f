import { formatAddress, parseAddress, PEER_PORT } from '../address.js';
import { dial } from './dial.js';
import { Refused, shakeHands, WrongSecret } from './handshake.js';
import type { ControlSettings } from './hello.js';
import type { Names } from './names.js';

/** No node has this arbiter, so one that knows no probes refuses it, and does not take it for a link. */
const PROBE_ARBITER = 'a probe';

export type ProbeSettings = Pick<ControlSettings, 'hello' | 'links'> & { names: Names };

async function serves(endpoint: string, settings: ProbeSettings, timeoutMs: number, keyIndex = 0): Promise<boolean> {
  const { peerKeys, localAddress } = settings.links;
  const plain = dial(endpoint, localAddress);
  const timer = setTimeout(() => plain.destroy(), timeoutMs);
  try {
    const hello = { ...settings.hello, arbiter: PROBE_ARBITER, probe: true };
    return (await shakeHands(plain, peerKeys.at(keyIndex), hello)).peer.serving === true;
  } catch (error) {
    if (error instanceof WrongSecret && keyIndex + 1 < peerKeys.length)
      return await serves(endpoint, settings, timeoutMs, keyIndex + 1);
    // A node of the first release, or one with another secret, says only that it has served. It may still do so.
    return error instanceof Refused && error.established;
  } finally {
    clearTimeout(timer);
    plain.destroy();
  }
}

/**
 * Asks each address once, and resolves with one whose node holds a lease, if there is any. The nodes' links are not
 * disturbed. `timeoutMs` starts once a name has been looked up.
 */
export async function findServingMember(
  addresses: readonly string[],
  settings: ProbeSettings,
  timeoutMs: number,
): Promise<string | undefined> {
  const ask = async (address: string): Promise<boolean> => {
    const { host, port } = parseAddress(address, PEER_PORT, 'a peer');
    const ips = await settings.names.lookUp(host);
    const answers = await Promise.all(ips.map((ip) => serves(formatAddress({ host: ip, port }), settings, timeoutMs)));
    return answers.includes(true);
  };
  const answers = await Promise.all(addresses.map((address) => ask(address).catch(() => false)));
  return addresses.find((_, i) => answers[i]);
}
