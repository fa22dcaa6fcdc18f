import { createReadStream, existsSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { CONNECTIONS_MAX } from '../../api/limits.js';
import { canonicalIp, ipBytes, ipOf } from '../ip.js';

/** Established, and the states in which the client's end is still open. */
const OPEN_STATES = new Set(['01', '04', '05', '08']);
const MAPPED_PREFIX = '0000000000000000FFFF0000';

/** A client's TCP connection to a public address. */
export interface ClientConnection {
  serverPort: number;
  client: string;
  clientPort: number;
}

export function formatConnection({ serverPort, client, clientPort }: ClientConnection): string {
  return `${serverPort} ${client} ${clientPort}`;
}

/** Leaves out what is malformed, since a list may come from another node. */
export function parseConnections(texts: readonly string[]): ClientConnection[] {
  return texts.flatMap((text) => {
    const [, serverPort, ip = '', clientPort] = /^(\d+) (\S+) (\d+)$/.exec(text) ?? [];
    const client = canonicalIp(ip);
    if (client === undefined || Math.max(Number(serverPort), Number(clientPort)) > 0xffff) return [];
    return [{ serverPort: Number(serverPort), client, clientPort: Number(clientPort) }];
  });
}

/** The kernel's connections at these local addresses, up to `CONNECTIONS_MAX` in all. */
export async function readConnections(addresses: readonly string[]): Promise<Map<string, string[]>> {
  const found = new Map(addresses.map((address): [string, string[]] => [address, []]));
  // The kernel prints an address as 32-bit words in the host's order.
  const byHex = new Map(addresses.map((ip) => [ipBytes(ip).swap32().toString('hex').toUpperCase(), found.get(ip)]));
  let count = 0;
  for (const path of ['/proc/net/tcp', '/proc/net/tcp6'].filter((each) => existsSync(each))) {
    for await (const line of createInterface({ input: createReadStream(path, 'latin1') })) {
      const [, local = '', localPort, remote, remotePort, state] = /: (\w+):(\w+) (\w+):(\w+) (\w+)/.exec(line) ?? [];
      const list = byHex.get(local.startsWith(MAPPED_PREFIX) ? local.slice(MAPPED_PREFIX.length) : local);
      if (list === undefined || !OPEN_STATES.has(state) || ++count > CONNECTIONS_MAX) continue;
      const client = ipOf(Buffer.from(remote, 'hex').swap32());
      list.push(
        formatConnection({ serverPort: parseInt(localPort, 16), client, clientPort: parseInt(remotePort, 16) }),
      );
    }
  }
  return found;
}
