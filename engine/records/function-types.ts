// What a record function is told of its caller, and what it gives back.
import type { Field } from '../../api/operations.js';

/** On whose behalf a call keeps an entry in a record. The entry goes when the holder's lock or its node's seat does. */
export interface Holder {
  node: number;
  since: number;
  tag: number;
  /** The settings of its node. */
  shareModes: boolean;
  oplocks: boolean;
}

export interface Caller {
  holder: Holder | undefined;
  isSeated(node: number, since: number): boolean;
}

export interface Effect {
  /** Undefined leaves the record as it is, and null deletes it. */
  value: Uint8Array | null | undefined;
  result: Field;
  trigger: boolean;
  /** The holder's entries after the call, which its node keeps for recoveries. */
  entries?: Uint8Array;
}
