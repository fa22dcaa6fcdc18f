/** A key or a value. Strings are encoded as UTF-8. */
export type Bytes = Uint8Array | string;

export interface WaitOptions {
  /** How long to wait. Without it, for ever. For a lock, 0 fails with `BUSY` if it is held or waited for. */
  timeoutMs?: number;
  /** Ends the wait, which then rejects with the signal's reason. It has no effect on a lock once granted. */
  signal?: AbortSignal;
}

export interface LockOptions extends WaitOptions {
  /** For clients: how long the lock outlives a client that has stopped running. Embedded locks have no lease. */
  leaseMs?: number;
}
