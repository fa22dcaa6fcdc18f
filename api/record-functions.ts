import type { Bytes } from './types.js';

// The module that `functions` names exports these. They run on a shard, at the record's owner, under its lock, so they
// must be quick and synchronous. One that throws leaves the record unchanged.

/** For `conditionalAppend`: whether `data` may be appended. */
export type AppendCondition = (value: Uint8Array | undefined, data: Uint8Array, key: Uint8Array) => boolean;

/** For `removeAndTrigger`: the value without `data`, where an empty one deletes the record; or false to refuse. */
export type Remover = (value: Uint8Array | undefined, data: Uint8Array, key: Uint8Array) => Bytes | false;

export interface CallOutcome {
  /** The new value. Null deletes the record; without it the record is unchanged. */
  value?: Bytes | null;
  /** What `call` resolves with. */
  result?: Bytes;
  /** Wakes those who wait for this record's trigger, on any node. */
  trigger?: boolean;
}

/** For `call`. */
export type RecordFunction = (
  value: Uint8Array | undefined,
  argument: Uint8Array,
  key: Uint8Array,
) => CallOutcome | undefined;
