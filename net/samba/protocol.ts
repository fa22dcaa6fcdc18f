// What smbd and the ctdb tool speak on the daemon's socket. Integers are in host order, which mainz requires to be little-endian.

export const HEADER_BYTES = 32;
export const MAGIC = 0x43544442;
/** Above the largest record and the largest transaction. */
export const PACKET_BYTES_MAX = 16 * 1024 * 1024 + 8192;

/** Byte offsets in the header. */
export const At = { length: 0, magic: 4, version: 8, generation: 12, operation: 16, to: 20, from: 24, id: 28 } as const;

export const Op = { call: 0, callReply: 1, errorReply: 4, message: 5, control: 7, controlReply: 8 } as const;

export const To = { here: 0xf0000001, all: 0xf0000002, active: 0xf0000003, connected: 0xf0000004 } as const;
export const UNKNOWN_NODE = 0xffffffff;

export const CallId = { nothing: 0xff000001, fetch: 0xff000002, fetchWithHeader: 0xff000003 } as const;
export const NO_REPLY = 1;

export const NodeFlag = {
  disconnected: 1,
  unhealthy: 2,
  disabled: 4,
  banned: 8,
  deleted: 0x10,
  stopped: 0x20,
} as const;
export const DatabaseFlag = { persistent: 1, readOnly: 2, sticky: 4, replicated: 8 } as const;

/** Every value in a TDB file starts with: RSN (8 bytes), owner, a reserved word, flags, padding. */
export const RECORD_HEADER_BYTES = 24;
export const RecordAt = { owner: 8, reserved: 12, flags: 16 } as const;
/** The flags that clients set and the daemon must carry along. */
export const CLIENT_RECORD_FLAGS = 0x3;
export const MIGRATED_WITH_DATA = 0x10000;

export const SEQUENCE_KEY = Buffer.from('__db_sequence_number__\0');

export const Service = {
  everything: 0xffffffffffffffffn,
  leader: 0xf101000000000000n,
  reconfigure: 0xf200000000000000n,
  releaseIp: 0xf300000000000000n,
  takeIp: 0xf301000000000000n,
  ipReallocated: 0xf302000000000000n,
  takeoverRun: 0xfb00000000000000n,
  disableTakeoverRuns: 0xfb03000000000000n,
  disableRecoveries: 0xfb04000000000000n,
} as const;

// prettier-ignore
export const Control = {
  processExists: 0, statistics: 1, ping: 3, getDbPath: 4, getVnnMap: 5, getDebug: 7, setDebug: 8, getDbMap: 9,
  getRecoveryMode: 15, setRecoveryMode: 16, statisticsReset: 17, attach: 18, traverseStart: 20, registerService: 23,
  deregisterService: 24, getDbName: 25, enableSeqnum: 26, getPid: 30, getPnn: 35, shutdown: 36, tcpClient: 44,
  setTunable: 48, getTunable: 49, listTunables: 50, attachPersistent: 61, wipeDatabase: 67, uptime: 69,
  reloadNodesFile: 72, getCapabilities: 80, getPublicIps: 90, getNodeMap: 91, getClusterLock: 99, stopNode: 101,
  continueNode: 102, setBanState: 109, registerNotify: 114, deregisterNotify: 115, commit: 119, getDbSeqnum: 120,
  setDbHealthy: 121, getDbHealth: 122, getInterfaces: 124, scheduleForDeletion: 128, setDbReadOnly: 129,
  traverseStartExt: 131, getDbStatistics: 132, setDbSticky: 133, ipReallocated: 137, getRunState: 138, detach: 139,
  getNodesFile: 140, freeze: 141, thaw: 142, transactionStart: 143, transactionCommit: 144, pushStart: 147,
  pushConfirm: 148, getOpenFlags: 149, attachReplicated: 150, checkPidService: 151, echoData: 156, disableNode: 157,
  enableNode: 158, tcpClientDisconnected: 159, tcpClientPassed: 160, pushRecord: 162,
  removeTickle: 46, getTickles: 55, sendGratuitousArp: 64, addPublicIp: 77, deletePublicIp: 78, releaseIp: 88,
  takeoverIp: 89, getPublicIpInfo: 123, setLinkState: 125, addTickle: 126, reloadPublicIps: 134,
  // Between mainz nodes only.
  ownedRecords: 0x10000, adoptDatabase: 0x10001, dropDatabase: 0x10002,
} as const;

export interface ControlRequest {
  opcode: number;
  service: bigint;
  flags: number;
  data: Buffer;
}

export interface ControlResult {
  status: number;
  data?: Uint8Array;
  error?: string;
}

export function u32s(...values: number[]): Buffer {
  return Buffer.from(Uint32Array.from(values).buffer);
}

export function u64(value: bigint): Buffer {
  return Buffer.from(BigUint64Array.of(value).buffer);
}

export function cString(text: string): Buffer {
  return Buffer.from(`${text}\0`);
}

export function readCString(bytes: Buffer, at = 0): string {
  const end = bytes.indexOf(0, at);
  return bytes.toString('utf8', at, end < 0 ? bytes.length : end);
}

/** Throws a RangeError, as Buffer's readers do, if the bytes are not all there. */
export function bytesAt(bytes: Buffer, at: number, length: number): Buffer {
  if (at + length > bytes.length) throw new RangeError('a length points past the end of its packet');
  return bytes.subarray(at, at + length);
}

/** Padded to a multiple of 8 bytes. The sender's fields are filled in as it is sent. */
function packet(operation: number, id: number, ...parts: Uint8Array[]): Buffer {
  const length = (parts.reduce((sum, part) => sum + part.length, HEADER_BYTES) + 7) & ~7;
  return Buffer.concat([u32s(length, MAGIC, 1, 0, operation, 0, 0, id), ...parts], length);
}

export function encodeControl(id: number, { opcode, service, flags, data }: ControlRequest): Buffer {
  return packet(Op.control, id, u32s(opcode, 0), u64(service), u32s(0, flags, data.length), data);
}

export function decodeControl(bytes: Buffer): ControlRequest {
  const data = bytesAt(bytes, 60, bytes.readUInt32LE(56));
  return { opcode: bytes.readUInt32LE(32), service: bytes.readBigUInt64LE(40), flags: bytes.readUInt32LE(52), data };
}

export function encodeControlReply(id: number, { status, data = Buffer.alloc(0), error = '' }: ControlResult): Buffer {
  return packet(Op.controlReply, id, u32s(status, data.length, Buffer.byteLength(error)), data, Buffer.from(error));
}

export function decodeControlReply(bytes: Buffer): ControlResult {
  const data = bytesAt(bytes, 44, bytes.readUInt32LE(36));
  return {
    status: bytes.readInt32LE(32),
    data,
    error: bytesAt(bytes, 44 + data.length, bytes.readUInt32LE(40)).toString(),
  };
}

export function encodeMessage(service: bigint, data: Uint8Array): Buffer {
  return packet(Op.message, 0, u64(service), u32s(data.length), data);
}

export function decodeMessage(bytes: Buffer): { service: bigint; data: Buffer } {
  return { service: bytes.readBigUInt64LE(32), data: bytesAt(bytes, 44, bytes.readUInt32LE(40)) };
}

export function encodeCallReply(id: number, data: Uint8Array): Buffer {
  return packet(Op.callReply, id, u32s(0, data.length), data);
}

export function encodeErrorReply(id: number, message: string): Buffer {
  return packet(Op.errorReply, id, u32s(-1, cString(message).length), cString(message));
}
