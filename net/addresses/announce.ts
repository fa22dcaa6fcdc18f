import { isIPv4 } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { getSystemErrorName } from 'node:util';
import { ffi, libc } from '../libc.js';
import type { Interface } from './interfaces.js';
import { encodeAddress, familyOf, ipBytes } from '../ip.js';
import type { ClientConnection } from './tcp-table.js';

const AF_PACKET = 17;
const [SOCK_DGRAM, SOCK_RAW, SOCK_NONBLOCK, SOCK_CLOEXEC] = [2, 3, 0x800, 0x80000];
const [IPPROTO_TCP, IPPROTO_IPV6, IPPROTO_ICMPV6] = [6, 41, 58];
const [SOL_SOCKET, SO_SNDBUFFORCE, IPV6_MULTICAST_HOPS] = [1, 32, 18];
const [ARP_REQUEST, ARP_REPLY] = [1, 2];
/** Packets wait here while the clients' hardware addresses are looked up. */
const SEND_BUFFER_BYTES = 8 * 1024 * 1024;
const TICKLES_PER_TURN = 128;

function checked(result: number, call: string): number {
  if (result < 0) throw new Error(`${call} on a raw socket failed with ${getSystemErrorName(-ffi().koffi.errno())}`);
  return result;
}

class RawSocket {
  private readonly descriptor: number;

  constructor(family: number, type: number, protocol: number) {
    const flags = SOCK_NONBLOCK | SOCK_CLOEXEC;
    this.descriptor = checked(libc('int socket(int, int, int)')(family, type | flags, protocol), 'socket');
  }

  setOption(level: number, name: number, value: number): void {
    libc('int setsockopt(int, int, int, void *, int)')(this.descriptor, level, name, Int32Array.of(value), 4);
  }

  bind(ip: string): number {
    const address = encodeAddress(ip, 0);
    return libc('int bind(int, void *, int)')(this.descriptor, address, address.length);
  }

  send(packet: Buffer, to: Buffer): number {
    const sendTo = libc('long sendto(int, void *, size_t, int, void *, int)');
    return sendTo(this.descriptor, packet, packet.length, 0, to, to.length);
  }

  async use(body: (socket: RawSocket) => unknown): Promise<void> {
    try {
      await body(this);
    } finally {
      libc('int close(int)')(this.descriptor);
    }
  }
}

/** Tells the link that the address is now at this interface, by gratuitous ARP or a neighbour advertisement. */
export async function advertise(address: string, { index, hardwareAddress = '' }: Interface): Promise<void> {
  // Other kinds of link have no such neighbours.
  if (!/^(\w\w:){5}\w\w$/.test(hardwareAddress)) return;
  const own = Buffer.from(hardwareAddress.replaceAll(':', ''), 'hex');
  return isIPv4(address) ? sendArp(address, own, index) : sendAdvertisement(address, own, index);
}

/** It stays open, since the kernel takes milliseconds to close one. With protocol 0 it receives nothing. */
let linkSocket: RawSocket | undefined;

function sendArp(address: string, own: Buffer, index: number): void {
  // A sockaddr_ll for Ethernet's broadcast address.
  const everyone = Buffer.from([AF_PACKET, 0, 0x08, 0x06, 0, 0, 0, 0, 0, 0, 0, 6, ...Buffer.alloc(6, 0xff), 0, 0]);
  everyone.writeInt32LE(index, 4);
  const ip = ipBytes(address);
  if (linkSocket === undefined) {
    linkSocket = new RawSocket(AF_PACKET, SOCK_DGRAM, 0);
    linkSocket.setOption(SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER_BYTES);
  }
  // Some neighbours heed only requests, and some only replies.
  for (const operation of [ARP_REQUEST, ARP_REPLY]) {
    const target = operation === ARP_REPLY ? own : Buffer.alloc(6);
    const header = Buffer.of(0, 1, 0x08, 0x00, 6, 4, 0, operation);
    checked(linkSocket.send(Buffer.concat([header, own, ip, target, ip]), everyone), 'sendto');
  }
}

function sendAdvertisement(address: string, own: Buffer, index: number): Promise<void> {
  const allNodes = encodeAddress('ff02::1', 0);
  allNodes.writeUInt32LE(index, 24);
  // Type 136 with the override flag, and the option "target's link-layer address". The kernel adds the checksum.
  const packet = Buffer.concat([Buffer.of(136, 0, 0, 0, 0x20, 0, 0, 0), ipBytes(address), Buffer.of(2, 1), own]);
  return new RawSocket(familyOf(address), SOCK_RAW, IPPROTO_ICMPV6).use((socket) => {
    socket.setOption(IPPROTO_IPV6, IPV6_MULTICAST_HOPS, 255);
    // If the host lacks the address, any other source does as well.
    socket.bind(address);
    checked(socket.send(packet, allNodes), 'sendto');
  });
}

function emptyAck(address: string, { serverPort, client, clientPort }: ClientConnection): Buffer {
  const segment = Buffer.alloc(20);
  segment.writeUInt16BE(serverPort, 0);
  segment.writeUInt16BE(clientPort, 2);
  // Five words of header, the ACK flag, and a window.
  segment.writeUInt32BE(0x5010_0400, 12);
  const covered = Buffer.concat([ipBytes(address), ipBytes(client), segment]);
  let sum = IPPROTO_TCP + segment.length;
  for (let at = 0; at < covered.length; at += 2) sum += covered.readUInt16BE(at);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  segment.writeUInt16BE(~sum & 0xffff, 16);
  return segment;
}

/**
 * Sends each client an ACK with a wrong sequence number. The client answers with the right one, and this host, which
 * does not know the connection, resets it.
 */
export function tickle(address: string, connections: readonly ClientConnection[]): Promise<void> {
  return new RawSocket(familyOf(address), SOCK_RAW, IPPROTO_TCP).use(async (socket) => {
    checked(socket.bind(address), 'bind');
    socket.setOption(SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER_BYTES);
    for (const [i, connection] of connections.entries()) {
      // A client that cannot be reached must not keep the others waiting.
      if (isIPv4(connection.client) === isIPv4(address))
        socket.send(emptyAck(address, connection), encodeAddress(connection.client, 0));
      if ((i + 1) % TICKLES_PER_TURN === 0) await nextTurn();
    }
  });
}
