import { MainzError } from './errors.js';

/** All that client, gateway and session know of an operation. What it does is in workers/shard/operations.ts. */
export interface OperationSpec {
  /** Part of the gateway's protocol, so it never changes and is never used again. From 1 to 2^31 - 1. */
  readonly number: number;
  /** Whether it may have had an effect once it has been sent, and so must not be sent again. */
  readonly changes: boolean;
  /**
   * Where it runs on the caller's node.
   * - `keyShard`: the shard of its key. If it changes something, the thread's later locks and stores wait for it.
   * - `firstShard`: the shard that has the node's messages, groups and persistent databases.
   * - `cursorShard`: the shard that the first byte of its value names, or the first.
   * - `fetchPath`: the session reads the key as it does for a fetch, so no shard has a handler for it.
   */
  readonly runsOn: 'keyShard' | 'firstShard' | 'cursorShard' | 'fetchPath';
  /** Its answer has no value, so the gateway need not pace it by how fast the client reads. */
  readonly hasEmptyAnswer?: true;
  /** The shard starts it even while the thread is behind with reading its answers. */
  readonly ignoresBacklog?: true;
  /** The shard gets the fields [database's name, value], and the gateway lets it use the reserve of its quotas. */
  readonly isPersistent?: true;
  /** Its argument starts with a hold's token. It may wait as long as a lock does, so the gateway does not pace it. */
  readonly usesHold?: true;
  /** A session that closes lets it finish. */
  readonly outlastsClose?: true;
}

/** What a backend can do besides lock, fetch and put. CONTRIBUTING.md says how to add to it. */
const OPERATIONS = {
  /** The value is the fields [mode, function's name, argument]. The answer is the function's result. */
  call: { number: 1, changes: true, runsOn: 'keyShard' },
  /** As a fetch, but it does not count towards a delegation. */
  peek: { number: 2, changes: false, runsOn: 'fetchPath' },
  /** The value is a cursor, empty at first. The answer is the fields [next cursor or none, ...keys]. */
  list: { number: 3, changes: false, runsOn: 'cursorShard' },
  /** The key is a service id. The value is the fields [node or none for all, data]. */
  send: { number: 4, changes: true, runsOn: 'firstShard', hasEmptyAnswer: true, ignoresBacklog: true },
  /** The value is the sequence that a transaction expects, or empty. The answer is the fields [sequence, value]. */
  persistentRead: { number: 5, changes: false, runsOn: 'firstShard', isPersistent: true },
  /**
   * The key is a cursor, and the value as above. The answer is the fields [sequence, next cursor or none, entries,
   * the sequence of the last restore].
   */
  persistentPage: { number: 6, changes: false, runsOn: 'firstShard', isPersistent: true },
  /** The value is the fields [expected sequence, changes], and for a step of a restore its JSON. */
  persistentCommit: {
    number: 7,
    changes: true,
    runsOn: 'firstShard',
    hasEmptyAnswer: true,
    isPersistent: true,
    outlastsClose: true,
  },
  /** The key is a group's name. This and the next two need a holder. The value is the member's data. */
  groupJoin: { number: 8, changes: true, runsOn: 'firstShard', hasEmptyAnswer: true },
  groupLeave: { number: 9, changes: true, runsOn: 'firstShard', hasEmptyAnswer: true },
  /** The value is how many changes the member has had. The answer, once there are more, is JSON. */
  groupChanges: { number: 10, changes: false, runsOn: 'firstShard' },
  /** The answer is JSON. */
  groupMembers: { number: 11, changes: false, runsOn: 'firstShard' },
  // For replicated databases; see replication.ts. The hold makes a repeat harmless, so none counts as a change.
  holdLock: { number: 12, changes: false, runsOn: 'keyShard', usesHold: true },
  holdWrite: { number: 13, changes: false, runsOn: 'keyShard', usesHold: true, ignoresBacklog: true },
  /** Answered once locks can be granted. */
  replicationReady: { number: 14, changes: false, runsOn: 'firstShard', hasEmptyAnswer: true },
} as const satisfies Record<string, OperationSpec>;

type Table = typeof OPERATIONS;

/** The operations for which a shard must have a handler. */
export type ShardOperationName = {
  [Name in keyof Table]: Table[Name]['runsOn'] extends 'fetchPath' ? never : Name;
}[keyof Table];

/** The operations' numbers, by name. */
export const Operation = Object.fromEntries(Object.entries(OPERATIONS).map(([name, { number }]) => [name, number])) as {
  readonly [Name in keyof Table]: Table[Name]['number'];
};

const SPECS = new Map<number, OperationSpec>(Object.values(OPERATIONS).map((spec) => [spec.number, spec]));
const UNKNOWN: OperationSpec = { number: 0, changes: false, runsOn: 'firstShard' };

/** A client may send any number. One that is not in the table goes to the first shard, which refuses it. */
export function specOf(operation: number): OperationSpec {
  return SPECS.get(operation) ?? UNKNOWN;
}

export const CallMode = { call: 0, conditionalAppend: 1, removeAndTrigger: 2 } as const;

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

/** The key or value of an operation that needs none. */
export const NOTHING = new Uint8Array();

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
    fields.push(length < 0 ? undefined : packed.subarray(at, at + length));
    at += Math.max(0, length);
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
