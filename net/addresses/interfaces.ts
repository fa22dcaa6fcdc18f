import { execFile } from 'node:child_process';
import { writeFile } from 'node:fs/promises';
import { isIPv4 } from 'node:net';
import { messageOf } from '../../api/errors.js';
import type { Placement } from '../../engine/addresses/agent.js';

const IP_TIMEOUT_MS = 10_000;

export interface Interface {
  name: string;
  index: number;
  hardwareAddress: string | undefined;
  isUp: boolean;
  placements: Placement[];
}

interface ListedInterface {
  ifname: string;
  ifindex: number;
  address?: string;
  flags: string[];
  addr_info: { local: string; prefixlen: number }[];
}

function runIp(words: string[], input = ''): Promise<string> {
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  const options = { env, timeout: IP_TIMEOUT_MS, killSignal: 'SIGKILL', maxBuffer: 2 ** 26 } as const;
  return new Promise((resolve, reject) => {
    const child = execFile('ip', words, options, (error, output, complaint) => {
      if (error === null) return resolve(output);
      const cause = error.code === 'ENOENT' ? 'it is not installed; it comes with iproute2' : error.message;
      reject(new Error(`ip: ${complaint.split('\n')[0] || cause}`));
    });
    child.stdin?.on('error', () => {}).end(input);
  });
}

/** Node.js's own list leaves out interfaces that are down, and with them their addresses. */
export async function listInterfaces(): Promise<Interface[]> {
  const listed = JSON.parse(await runIp(['-json', 'address', 'show'])) as ListedInterface[];
  return listed.map(({ ifname: name, ifindex: index, address: hardwareAddress, flags, addr_info: addresses }) => ({
    ...{ name, index, hardwareAddress },
    isUp: flags.includes('UP') && !flags.includes('NO-CARRIER'),
    placements: addresses.map(({ local, prefixlen }) => ({ address: local, prefixLength: prefixlen, interface: name })),
  }));
}

export async function listPlacements(): Promise<Placement[]> {
  return (await listInterfaces()).flatMap(({ placements }) => placements);
}

/** Where an address is to be, or undefined for nowhere. */
type Wish = Placement | undefined;

function differences(present: Placement[], address: string, wish: Wish): { surplus: Placement[]; lacking: Wish } {
  const all = present.filter((each) => each.address === address);
  const surplus = all.filter((each) => each.interface !== wish?.interface);
  return { surplus, lacking: surplus.length === all.length ? wish : undefined };
}

/** Adds and removes addresses in batches, one after the other, so that a removal never overtakes an addition. */
export class AddressTable {
  private wishes = new Map<string, Wish>();
  private batch: Promise<{ present: Placement[]; complaint: string }> | undefined = undefined;
  private last: Promise<unknown> = Promise.resolve();

  /** Resolves only once the kernel's own list shows the result. */
  async set(address: string, wish: Wish): Promise<void> {
    this.wishes.set(address, wish);
    this.batch ??= this.last.then(() => this.apply());
    this.last = this.batch.catch(() => {});
    const { present, complaint } = await this.batch;
    const { surplus, lacking } = differences(present, address, wish);
    if (surplus.length > 0) throw new Error(`cannot remove ${address} from ${surplus[0].interface}: ${complaint}`);
    if (lacking !== undefined) throw new Error(`cannot add ${address} to ${lacking.interface}: ${complaint}`);
  }

  private async apply(): Promise<{ present: Placement[]; complaint: string }> {
    const { wishes } = this;
    [this.wishes, this.batch] = [new Map(), undefined];
    const present = await listPlacements();
    const words = (each: Placement): string => `${each.address}/${each.prefixLength} dev ${each.interface}`;
    const commands: string[] = [];
    for (const [address, wish] of wishes) {
      const { surplus, lacking } = differences(present, address, wish);
      for (const placement of surplus) {
        // Otherwise the first address of a subnet takes all the others with it.
        const setting = `/proc/sys/net/ipv4/conf/${placement.interface}/promote_secondaries`;
        if (isIPv4(address)) await writeFile(setting, '1').catch(() => {});
        commands.push(`address delete ${words(placement)}\n`);
      }
      // An IPv6 address is deprecated, so that the host does not choose it for connections of its own.
      const options = isIPv4(address) ? 'broadcast +' : 'nodad preferred_lft 0';
      if (lacking !== undefined) commands.push(`address add ${words(lacking)} ${options}\n`);
    }
    let complaint = 'something else has changed it';
    if (commands.length === 0) return { present, complaint };
    await runIp(['-force', '-batch', '-'], commands.join('')).catch((error) => {
      complaint = messageOf(error);
    });
    return { present: await listPlacements(), complaint };
  }
}
