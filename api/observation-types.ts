// Keys are given as text: UTF-8 as it is, a backslash doubled, any other byte as \xNN, and … after the first 200 bytes.

/** A key that has been in use in the last few seconds. */
export interface HotKey {
  database: string;
  /** Only for a replicated database. */
  replicated?: true;
  key: string;
  /** Calls on all nodes together. From about 64 a second on a thread, it is an estimate from samples. */
  perSecond: number;
  nodes: number[];
}

export interface LockUser {
  node: number;
  /** Such as `thread 3` or `client 10.0.0.7`. */
  who: string;
  forMs: number;
}

/** A key that is held or waited for. */
export interface LockStatus {
  database: string;
  /** Only for a replicated database. */
  replicated?: true;
  key: string;
  holder: LockUser | null;
  /** Up to 16, longest first. */
  waiters: LockUser[];
  waiterCount: number;
}
