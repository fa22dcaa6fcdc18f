import { isIPv4 } from 'node:net';
import { bytesAt, u32s } from './protocol.js';

const AF_INET = 2;
const AF_INET6 = 10;

/** A key, and a value that starts with its record header. */
export type RawRecord = [key: Buffer, stored: Buffer];

function ipv6Bytes(ip: string): number[] {
  // The URL parser writes an embedded IPv4 address as hexadecimal groups.
  const [left, right = []] = new URL(`http://[${ip}]`).hostname
    .slice(1, -1)
    .split('::')
    .map((half) => half.split(':').filter(Boolean));
  const groups = [...left, ...Array<string>(8 - left.length - right.length).fill('0'), ...right];
  return groups.flatMap((group) => [parseInt(group, 16) >> 8, parseInt(group, 16) & 0xff]);
}

export function encodeAddress(ip: string, port: number): Buffer {
  const bytes = Buffer.alloc(28);
  bytes.writeUInt16LE(isIPv4(ip) ? AF_INET : AF_INET6, 0);
  bytes.writeUInt16BE(port, 2);
  if (isIPv4(ip)) bytes.set(ip.split('.').map(Number), 4);
  else bytes.set(ipv6Bytes(ip), 8);
  return bytes;
}

/** Dense: a deleted node keeps its place, without an address. */
export function encodeNodeMap(nodes: { ip: string | null; flags: number }[], port: number): Buffer {
  return Buffer.concat([
    u32s(nodes.length),
    ...nodes.flatMap(({ ip, flags }, pnn) => [u32s(pnn, flags), encodeAddress(ip ?? '0.0.0.0', port)]),
  ]);
}

export function encodeTime(timeMs: number): Buffer {
  return Buffer.from(
    BigInt64Array.of(BigInt(Math.floor(timeMs / 1000)), BigInt(Math.floor((timeMs % 1000) * 1000))).buffer,
  );
}

export function encodeRecord(id: number, key: Uint8Array, stored: Uint8Array): Buffer {
  return Buffer.concat([u32s(16 + key.length + stored.length, id, key.length, stored.length), key, stored]);
}

/** A database's id, a count, and that many records. */
export function decodeRecords(bytes: Buffer): RawRecord[] {
  const records: RawRecord[] = [];
  for (let count = bytes.readUInt32LE(4), at = 8; count > 0; count--) {
    const record = bytesAt(bytes, at, bytes.readUInt32LE(at));
    const key = bytesAt(record, 16, record.readUInt32LE(8));
    records.push([key, bytesAt(record, 16 + key.length, record.readUInt32LE(12))]);
    at += record.length;
  }
  return records;
}
