import { PROTOCOL } from '../../engine/cluster/view.js';

/**
 * The first bytes on the peer port say which thread a connection is for. The dialler then waits for the welcome, so
 * nothing else is in flight while the connection changes threads.
 *
 *   0 "MAINZ"   5 major version   6 kind   7 encrypted   8 generation   12 from node   14 from shard
 *   16 to node   18 to shard   20 the generation's tag (12 bytes)
 */
export const PREAMBLE_BYTES = 32;
export const TAG_BYTES = 12;
const MAGIC = 'MAINZ';

export interface ShardAddress {
  generation: number;
  fromNode: number;
  fromShard: number;
  toNode: number;
  toShard: number;
  /** Tells this generation from one with the same number in another cluster. */
  tag: string;
}

export interface Preamble {
  major: number;
  encrypted: boolean;
  /** Undefined for a link between coordinators. */
  shard: ShardAddress | undefined;
}

export function encodePreamble(encrypted: boolean, shard?: ShardAddress): Buffer {
  const bytes = Buffer.alloc(PREAMBLE_BYTES);
  bytes.write(MAGIC, 'latin1');
  bytes.set([PROTOCOL.major, shard === undefined ? 0 : 1, encrypted ? 1 : 0], 5);
  if (shard === undefined) return bytes;
  bytes.writeInt32LE(shard.generation, 8);
  [shard.fromNode, shard.fromShard, shard.toNode, shard.toShard].forEach((n, i) => bytes.writeUInt16LE(n, 12 + 2 * i));
  bytes.write(shard.tag, 20, 'hex');
  return bytes;
}

export function decodePreamble(input: Uint8Array): Preamble | undefined {
  const bytes = Buffer.from(input);
  if (bytes.length !== PREAMBLE_BYTES || bytes.toString('latin1', 0, 5) !== MAGIC) return undefined;
  const [fromNode, fromShard, toNode, toShard] = [12, 14, 16, 18].map((at) => bytes.readUInt16LE(at));
  const shard = {
    generation: bytes.readInt32LE(8),
    fromNode,
    fromShard,
    toNode,
    toShard,
    tag: bytes.toString('hex', 20),
  };
  return { major: bytes[5], encrypted: bytes[7] === 1, shard: bytes[6] === 0 ? undefined : shard };
}

/** The answer: "M", the listener's major version, whether it encrypts, and whether it is part of a running cluster. */
export const WELCOME_BYTES = 4;

export interface Welcome {
  major: number;
  encrypted: boolean;
  established: boolean;
}

export function encodeWelcome(encrypted: boolean, established: boolean): Buffer {
  return Buffer.from([MAGIC.charCodeAt(0), PROTOCOL.major, encrypted ? 1 : 0, established ? 1 : 0]);
}

export function decodeWelcome(bytes: Uint8Array): Welcome | undefined {
  if (bytes.length !== WELCOME_BYTES || bytes[0] !== MAGIC.charCodeAt(0)) return undefined;
  return { major: bytes[1], encrypted: bytes[2] === 1, established: bytes[3] === 1 };
}
