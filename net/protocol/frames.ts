import { Memory, wordsFor } from '../../engine/wire/frame.js';
import { VALUE_BYTES_MAX } from '../../api/limits.js';

/** The WebSocket subprotocol, which docs/reference/protocol.md describes. Each message is binary and holds whole frames. */
export const SUBPROTOCOL = 'mainz.1';
/** What a client offers and a gateway accepts, newest first. */
export const SUBPROTOCOLS: readonly string[] = ['mainz.2', SUBPROTOCOL];

/** From client to gateway. Unless noted, `a` is the request's id, and `node` the number of its database. */
export const enum Ask {
  /** Ends every message, and renews all the connection's locks. `a`: the client's clock in milliseconds. */
  heartbeat = 1,
  /** Gives the database named by the key its number. No answer. */
  attach = 2,
  /** `b`: timeout, `c`: lease. The lock takes the id of the request. */
  lock = 3,
  /** `b`: timeout. */
  fetch = 4,
  /** `b`: timeout, `c`: the lease of the lock that follows `deferred`. */
  put = 5,
  /** `b`: the lock. The flags say what to do. */
  write = 6,
  /** Ends the wait of a `cancellable` request, which still gets its answer. */
  cancel = 7,
  /** `b`: one of `Subject`. */
  status = 8,
  /** The value is the command in JSON. */
  administer = 9,
  /** `b`: timeout, `c`: the lock on whose behalf it is done, or 0. operation-encoding.ts says which of `Operation` it is. */
  perform = 10,
  /** `b`: one of `Topic`, `c`: the subscription's number. */
  subscribe = 11,
  /** `c`: the subscription's number. No answer. */
  unsubscribe = 12,
  // From mainz.2 on.
  /** Asks for `map`, now and after each change. */
  wantMap = 13,
  /** Ends every wait for a record. Each such request fails with `TRY_ELSEWHERE`, unless it has taken effect. */
  recall = 14,
}

export const Subject = { status: 0, hotKeys: 1, locks: 2 } as const;

export const OPERATION_SHIFT = 4;
export const enum AskFlag {
  store = 1,
  unlock = 2,
  cancellable = 4,
}

/** From gateway to client. Unless noted, `a` is the request's id. */
export const enum Answer {
  /**
   * Ends every message. `a`: the last heartbeat. `b`: for how many milliseconds after its arrival the node's lease
   * runs. Each lock that has not been reported lost was renewed by that heartbeat, or granted after it.
   */
  alive = 1,
  /** With a value, where the request has a result. */
  done = 2,
  /** `b`, `c`: the fence. */
  granted = 3,
  /** `b`: an index into `ERROR_CODES`, `c`: bits of `Trait`. The value is the message. */
  failed = 4,
  /** This put has to wait, so the gateway has dropped its value. It goes on as a lock request. */
  deferred = 5,
  /** The client has too much to read. The request had no effect, and is to be sent again. */
  again = 6,
  /** `a`: a lock. The value is the reason. The record stays locked until the client unlocks it, or can trust it no longer. */
  lost = 7,
  /** The value is a `ClusterEvent` in JSON. */
  event = 8,
  /** `a`: a subscription's number, `b`: the notice's. */
  published = 9,
  // From mainz.2 on.
  /** The value is a `GatewayMap` in JSON, or none while the node is in no cluster. */
  map = 10,
  /** New calls should go elsewhere. `a`: for how many milliseconds locks still last. The value is a `DrainNotice` in JSON. */
  draining = 11,
  /** The last `draining` no longer holds. */
  serving = 12,
  /** The last frame. The requests that have no answer have had no effect. */
  goodbye = 13,
}

export interface DrainNotice {
  reason: string;
  /** The gateway's advertised address. A client that has dialled another may be behind a balancer. */
  gateway: string;
}

/** Headers of the upgrade request, with which a client says what the gateway must be. */
export const Wish = {
  /** Present if the node must be serving, and not draining. The refusal is `BUSY`. */
  serving: 'mainz-serving',
  /** `GatewayMap.cluster`. An address that a gateway has told may by now belong to another cluster. */
  cluster: 'mainz-cluster',
  node: 'mainz-node',
} as const;

/** On `failed`: the request had no effect, and another gateway may be able to serve it. */
export const TRY_ELSEWHERE = 1;

/** The id of a request whose answer is of no interest. */
export const NO_ID = 0;
export const NO_TIMEOUT = -1;
export const DEFAULT_LEASE_MS = 10_000;

export const DATABASES_MAX = 4096;
/** One frame of the largest size, and the small ones that may share its message. */
export const MESSAGE_BYTES_MAX = VALUE_BYTES_MAX + 1024 * 1024;

/**
 * No WebSocket message from a client is longer than this, and one of exactly this length is continued by the next. A
 * web server gathers a message out of sight, so long ones would let clients fill memory that nothing counts.
 */
export const FRAGMENT_BYTES = 32 * 1024;

/** Sends a client's message. The last fragment may be empty. */
export function sendInFragments(message: Uint8Array, send: (fragment: Uint8Array) => void): void {
  if (message.length < FRAGMENT_BYTES) return send(message);
  for (let at = 0; at <= message.length; at += FRAGMENT_BYTES) send(message.subarray(at, at + FRAGMENT_BYTES));
}

const reused = Memory.ofWords(32 * 1024);

/** Copies a message to where its frames are aligned. The copy lasts until the next call in this thread. */
export function align(message: Uint8Array): Memory {
  const memory = message.length <= reused.bytes.length ? reused : Memory.ofWords(wordsFor(message.length));
  memory.bytes.set(message);
  return memory;
}

/** A secret in a form that any HTTP header can carry. */
export function encodeSecret(secret: string): string {
  return encodeURIComponent(Buffer.from(secret).toString());
}
