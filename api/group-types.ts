import type { Bytes, LockOptions } from './argument-types.js';

export interface GroupMember {
  /** No other member of any group has had it. */
  readonly id: string;
  /** The id of the node through which it joined. */
  readonly node: number;
  readonly data: Uint8Array;
}

export interface GroupChange {
  /** `failed`: its thread, its client or its lease ended. `nodeDown`: its node is out, and that node's lease is over. */
  readonly kind: 'joined' | 'left' | 'failed' | 'nodeDown';
  readonly member: GroupMember;
  /** After the change, oldest first. */
  readonly members: readonly GroupMember[];
}

export interface JoinOptions extends LockOptions {
  /** What the other members see of this one. Up to 1 KiB. */
  data?: Bytes;
  /** Gets each change from this member's own join to its own leave, in the order in which every member gets them. */
  onChange?: (change: GroupChange) => unknown;
}

/** A place in a group. */
export interface Group extends AsyncDisposable {
  readonly name: string;
  readonly self: GroupMember;
  /** As of the last change that has arrived, oldest first. */
  readonly members: readonly GroupMember[];
  /** Aborts when this member is out: with `CLOSED` if it has left, and otherwise with the cause. */
  readonly signal: AbortSignal;
  /** Resolves once every node knows. Rejects if the member had failed before. */
  leave(): Promise<void>;
}
