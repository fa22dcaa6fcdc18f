import { isIP, isIPv4, SocketAddress } from 'node:net';

/** As inet_ntop writes it, with an IPv4-mapped address reduced to IPv4. Undefined if the text is no address. */
export function canonicalIp(text: string): string | undefined {
  if (isIP(text) === 0 || text.includes('%')) return undefined;
  if (isIPv4(text)) return text;
  return new SocketAddress({ address: text, family: 'ipv6' }).address.replace(/^::ffff:(?=\d+\.)/, '');
}

export function ipBytes(ip: string): Buffer {
  if (isIPv4(ip)) return Buffer.from(ip.split('.').map(Number));
  // The URL parser writes an embedded IPv4 address as hexadecimal groups.
  const [left, right = []] = new URL(`http://[${ip}]`).hostname
    .slice(1, -1)
    .split('::')
    .map((half) => half.split(':').filter(Boolean));
  const groups = [...left, ...Array<string>(8 - left.length - right.length).fill('0'), ...right];
  return Buffer.from(groups.map((group) => group.padStart(4, '0')).join(''), 'hex');
}

/** Of 4 or 16 bytes. */
export function ipOf(bytes: Buffer): string {
  return bytes.length === 4
    ? bytes.join('.')
    : (canonicalIp(bytes.toString('hex').replace(/.{4}(?!$)/g, '$&:')) as string);
}

const AF_INET = 2;
const AF_INET6 = 10;
export const SOCKET_ADDRESS_BYTES = 28;

export function familyOf(ip: string): number {
  return isIPv4(ip) ? AF_INET : AF_INET6;
}

/** Linux's sockaddr_in or sockaddr_in6, in the room of the larger. */
export function encodeAddress(ip: string, port: number): Buffer {
  const bytes = Buffer.alloc(SOCKET_ADDRESS_BYTES);
  bytes.writeUInt16LE(familyOf(ip), 0);
  bytes.writeUInt16BE(port, 2);
  bytes.set(ipBytes(ip), isIPv4(ip) ? 4 : 8);
  return bytes;
}

/** Throws a RangeError if it is malformed. */
export function decodeAddress(bytes: Buffer, at: number): { ip: string; port: number } {
  const family = bytes.readUInt16LE(at);
  if (bytes.length < at + SOCKET_ADDRESS_BYTES || (family !== AF_INET && family !== AF_INET6))
    throw new RangeError('not an IPv4 or IPv6 address');
  const ip = ipOf(family === AF_INET ? bytes.subarray(at + 4, at + 8) : bytes.subarray(at + 8, at + 24));
  return { ip, port: bytes.readUInt16BE(at + 2) };
}
