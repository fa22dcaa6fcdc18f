import { encodeAddress } from '../ip.js';
import { bytesAt, u32s } from './protocol.js';

/** A key, and a value that starts with its record header. */
export type RawRecord = [key: Buffer, stored: Buffer];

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
