import type { Grant } from '../../api/backend.js';
import { MainzError } from '../../api/errors.js';
import { Spares } from '../../engine/spares.js';
import { IdTable } from './id-table.js';
import type { Share } from './limits.js';
import { Answer } from './protocol.js';
import type { Replies } from './replies.js';

interface LeasedLock {
  id: number;
  grant: Grant;
  leaseMs: number;
  /** No earlier than the grant. The first sweep sets it, which saves reading the clock for each lock. */
  seenAtMs: number;
}

/** In a spare, so that it keeps no value in memory. */
const NO_GRANT = {} as Grant;
const spares = new Spares<LeasedLock>();

/** Unlocks for a holder who will not hear of the outcome. A lock that fails to unlock was lost already. */
export function release(grant: Grant): void {
  if (grant.lost !== undefined) return;
  try {
    const unlocking = grant.unlock();
    if (unlocking !== undefined) unlocking.catch(() => undefined);
  } catch (error) {
    if (!(error instanceof MainzError)) throw error;
  }
}

/** The locks that one client holds, by id. */
export class LeasedLocks {
  private readonly held = new IdTable<LeasedLock>();
  private reportIsPlanned = false;

  /** The shortest lease as of the last search, or 0 if a lock has come since. */
  private shortestLeaseMs = 0;

  constructor(
    private readonly replies: Replies,
    private readonly claims: Share,
  ) {}

  get size(): number {
    return this.held.size;
  }

  get(id: number): Grant | undefined {
    return this.held.get(id)?.grant;
  }

  add(id: number, grant: Grant, leaseMs: number): void {
    const lock = spares.take() ?? { id, grant, leaseMs, seenAtMs: 0 };
    lock.id = id;
    lock.grant = grant;
    lock.leaseMs = leaseMs;
    lock.seenAtMs = 0;
    this.held.add(lock);
    this.claims.add(1);
    this.shortestLeaseMs = 0;
    grant.onLost = this.planReport;
  }

  /** For a lock that its client unlocks. */
  remove(id: number): void {
    const lock = this.held.get(id);
    this.forget(id);
    if (lock === undefined) return;
    lock.grant = NO_GRANT;
    spares.keep(lock);
  }

  private forget(id: number): void {
    if (this.held.delete(id)) this.claims.add(-1);
  }

  /** Frees each lock whose lease has run out. */
  sweep(nowMs: number): void {
    const { heardAtMs } = this.replies;
    if (nowMs < heardAtMs + this.shortestLeaseMs) return;
    this.shortestLeaseMs = Infinity;
    for (const lock of this.held.values()) {
      // The notice of a loss may have ended the connection, and so have freed the rest.
      if (this.held.size === 0) return;
      this.shortestLeaseMs = Math.min(this.shortestLeaseMs, lock.leaseMs);
      if (lock.seenAtMs === 0) lock.seenAtMs = performance.now();
      if (nowMs < Math.max(lock.seenAtMs, heardAtMs) + lock.leaseMs) continue;
      this.lose(lock.id, `the lock was lost, because the client did not renew its lease of ${lock.leaseMs} ms`);
      release(lock.grant);
    }
  }

  releaseAll(): void {
    this.claims.add(-this.held.size);
    for (const { grant } of this.held.clear()) release(grant);
  }

  /** One listener serves all locks, and one search all those that are lost together. */
  private readonly planReport = (): void => {
    if (this.reportIsPlanned) return;
    this.reportIsPlanned = true;
    queueMicrotask(() => {
      this.reportIsPlanned = false;
      for (const { id, grant } of this.held.values()) if (grant.lost !== undefined) this.lose(id, grant.lost.message);
    });
  };

  private lose(id: number, reason: string): void {
    this.forget(id);
    this.replies.notice(Answer.lost, id, reason);
  }
}
