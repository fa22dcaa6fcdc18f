import { MainzError } from './errors.js';

/** What a backend can do besides lock, fetch and put. The numbers are part of the gateway's protocol. */
export const Operation = {
  /** The value is the fields [mode, function's name, argument]. The answer is the function's result. */
  call: 1,
  /** As a fetch, but it does not count towards a delegation. */
  peek: 2,
  /** The value is a cursor, empty at first. The answer is the fields [next cursor or none, ...keys]. */
  list: 3,
  /** The key is a service id. The value is the fields [node or none for all, data]. */
  send: 4,
  /** The value is the sequence that a transaction expects, or empty. The answer is the fields [sequence, value]. */
  persistentRead: 5,
  /**
   * The key is a cursor, and the value as above. The answer is the fields [sequence, next cursor or none, entries,
   * the sequence of the last restore].
   */
  persistentPage: 6,
  /** The value is the fields [expected sequence, changes], and for a step of a restore its JSON. */
  persistentCommit: 7,
  /** The key is a group's name. This and the next two need a holder. The value is the member's data. */
  groupJoin: 8,
  groupLeave: 9,
  /** The value is how many changes the member has had. The answer, once there are more, is JSON. */
  groupChanges: 10,
  /** The answer is JSON. */
  groupMembers: 11,
} as const;

export const CallMode = { call: 0, conditionalAppend: 1, removeAndTrigger: 2 } as const;

const { call, send, persistentCommit, groupJoin, groupLeave } = Operation;
const CHANGING: readonly number[] = [call, send, persistentCommit, groupJoin, groupLeave];

/** Whether an operation may have had an effect once it has been sent, and so must not be sent again. */
export function changesSomething(operation: number): boolean {
  return CHANGING.includes(operation);
}

/** What can be subscribed to. */
export const Topic = {
  /** Notices have no data, and one of `RecordNotice` as their number. */
  record: 1,
  /** The key is a service id. A notice's number is the sender's node. */
  service: 2,
} as const;

/** Bits. After a gap in which notices may have been lost, the first two are set. `cutOff`: calls may fail for now. */
export const RecordNotice = { changed: 1, triggered: 2, unknown: 3, cutOff: 4 } as const;

export type Field = Uint8Array | undefined;

/** Each field is a 32-bit length, or -1 for none, and its bytes. */
export function packFields(fields: readonly Field[]): Uint8Array {
  const bytes = Buffer.allocUnsafe(fields.reduce((sum, field) => sum + 4 + (field?.length ?? 0), 0));
  let at = 0;
  for (const field of fields) {
    at = bytes.writeInt32LE(field?.length ?? -1, at);
    if (field !== undefined) bytes.set(field, at);
    at += field?.length ?? 0;
  }
  return bytes;
}

/** The fields are views of `packed`. */
export function unpackFields(packed: Uint8Array | undefined): Field[] {
  const fields: Field[] = [];
  for (let at = 0; packed !== undefined && at < packed.length;) {
    const length = packed[at] | (packed[at + 1] << 8) | (packed[at + 2] << 16) | (packed[at + 3] << 24);
    at += 4;
    if (length < -1 || at + Math.max(0, length) > packed.length)
      throw new MainzError('INVALID', 'a malformed list of fields');
    fields.push(length < 0 ? undefined : packed.subarray(at, (at += length)));
  }
  return fields;
}

export function textField(text: string | number): Uint8Array {
  return Buffer.from(String(text));
}

export function textOf(field: Field): string {
  return field === undefined ? '' : Buffer.from(field.buffer, field.byteOffset, field.length).toString();
}

/** Bytes as a string that can be a Map's key. */
export function nameOf(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('latin1');
}
