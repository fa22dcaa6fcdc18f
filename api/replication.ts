// What client, gateway and engine agree on for replicated databases. docs/reference/protocol.md has the same in prose.
import { MainzError } from './errors.js';
import { DATABASE_NAME_BYTES_MAX } from './limits.js';

/** A replicated database is the one whose name is this followed by the application's name for it. */
export const REPLICATED_PREFIX = 'mainz:replicated:';
/** No caller's name has a slash, so this marks a volatile database whose own name starts like a replicated one's. */
export const ESCAPED_PREFIX = `/${REPLICATED_PREFIX}`;
/** The minor version of the peer protocol that has backups. */
export const REPLICATION_MINOR = 3;

/** A client trusts a hold for at most this long after it sent the last request that was confirmed (invariant H4). */
export const TRUST_MS = 4000;
/** How long the cluster waits for that trust to end. The rest is for clocks that differ in rate, and late timers. */
export const TRUST_WAIT_MS = 4500;

/** The words with which the argument of a hold's operation starts. The payload follows. */
export const enum HoldAt {
  /** The token takes four words. The first is the same in all of one client's tokens. */
  token = 0,
  /** Of `holdLock`: the lease. Of `holdWrite`: the write's number, which rises with each store under one hold. */
  number = 4,
  flags = 5,
  words = 6,
}

/** `holdWrite` without any of these only renews the hold. */
export const enum HoldFlag {
  /** `holdWrite`: store the payload. `holdLock`: the payload is a function's request, as for `Operation.call`. */
  payload = 1,
  unlock = 2,
  deletes = 4,
  triggers = 8,
  /** `holdLock`: the caller has no use for the value. `deletes` implies it. */
  blind = 16,
}

/** The answer to `holdLock` starts with the fence's two words, and one of these. */
export const enum GrantFlag {
  /** The record's value follows. */
  hasValue = 1,
  /** The fields [result, new value] follow, and the hold is to be ended with a write that has the flags below. */
  called = 2,
  stores = 4,
  triggers = 8,
  /** The function changes nothing, so there is no hold. */
  unheld = 16,
}
export const GRANT_HEADER_BYTES = 12;

/** The message of the `FULL` with which the owner refuses a store. A repeat of that store gets it again. */
export const NO_ROOM = "the memory limit of the record's owner, or of a node with its backup, is reached";

export function replicatedName(name: string): string {
  const bytesMax = DATABASE_NAME_BYTES_MAX - REPLICATED_PREFIX.length;
  if (Buffer.byteLength(name) > bytesMax)
    throw new MainzError('INVALID', `a replicated database's name has at most ${bytesMax} bytes`);
  return REPLICATED_PREFIX + name;
}
