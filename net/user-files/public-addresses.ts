import { isIPv4 } from 'node:net';
import { MainzError } from '../../api/errors.js';
import { PUBLIC_ADDRESSES_MAX } from '../../api/limits.js';
import type { PublicAddress } from '../../engine/addresses/agent.js';
import { type Line, readLines } from './text-file.js';
import { canonicalIp } from '../ip.js';

const INTERFACES_MAX = 16;
/** Unspecified, loopback, multicast, broadcast and IPv6's link-local addresses. */
const UNUSABLE = /^(0\.|127\.|22[4-9]\.|23\d\.|255\.|::1?$|ff..:|fe[89ab].:)/;

/** `ownAddresses` are those by which the nodes reach each other, and which must therefore never be removed. */
export function parsePublicAddress(
  network: string,
  interfaces: readonly string[],
  ownAddresses: readonly string[],
  mistake: Line['mistake'],
): PublicAddress {
  const [, ip = network, bits] = /^(.*)\/(\d{1,3})$/.exec(network) ?? [];
  const address = canonicalIp(ip);
  const example = 'as in "192.0.2.10/24 eth0"';
  if (address === undefined)
    throw mistake(`${JSON.stringify(network)} is not an IP address`, `write address/bits and interface, ${example}`);
  const bitsMax = isIPv4(address) ? 32 : 128;
  if (!(Number(bits) >= 1 && Number(bits) <= bitsMax))
    throw mistake(`${network} has no valid prefix length`, `write /1 to /${bitsMax} after it, ${example}`);
  if (UNUSABLE.test(address)) throw mistake(`${address} cannot move between hosts`, 'use a unicast address');
  if (ownAddresses.includes(address))
    throw mistake(`${address} is a node's own address`, 'use one that no host has for good');
  if (interfaces.length === 0 || interfaces.length > INTERFACES_MAX)
    throw mistake(`${address} needs 1 to ${INTERFACES_MAX} interfaces`, `name them after it, ${example}`);
  const odd = interfaces.find((name) => !/^\w[\w.@+-]{0,14}$/.test(name));
  if (odd !== undefined)
    throw mistake(
      `${JSON.stringify(odd)} is not an interface's name`,
      'put commas between interfaces, and a comment on a line of its own',
    );
  return { address, prefixLength: Number(bits), interfaces: [...new Set(interfaces)] };
}

/** Undefined if there is no such file. */
export function readPublicAddresses(path: string, ownAddresses: readonly string[]): PublicAddress[] | undefined {
  const lines = readLines(path);
  const entries: PublicAddress[] = [];
  for (const { text, mistake } of lines ?? []) {
    if (text.startsWith('#')) continue;
    const [network] = text.split(/\s/, 1);
    const names = text.slice(network.length).split(',');
    const interfaces = names.map((name) => name.trim()).filter(Boolean);
    const entry = parsePublicAddress(network, interfaces, ownAddresses, mistake);
    if (entries.some(({ address }) => address === entry.address))
      throw mistake(`${entry.address} is listed twice`, 'keep one line, with commas between its interfaces');
    if (entries.push(entry) > PUBLIC_ADDRESSES_MAX)
      throw mistake('there are too many addresses', `list at most ${PUBLIC_ADDRESSES_MAX}`);
  }
  return lines && entries;
}

export function mistakeInCommand(problem: string, cure: string): MainzError {
  return new MainzError('INVALID', `${problem}; ${cure}`);
}
