import type { Grant } from '../../api/backend.js';
import { MainzError } from '../../api/errors.js';
import { Spares } from '../../engine/spares.js';
import { IdTable } from '../protocol/id-table.js';
import type { QuotaUse } from './limits.js';
import { Answer } from '../protocol/frames.js';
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
  grant.takeBack?.();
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
  /** Locks that have ended here, and that the client may still trust. Nobody else gets their records meanwhile. */
  private readonly lingering = new Map<number, LeasedLock>();
  private reportIsPlanned = false;

  /** The shortest lease as of the last search, or 0 if a lock has come since. */
  private shortestLeaseMs = 0;

  constructor(
    private readonly replies: Replies,
    private readonly claims: QuotaUse,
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
    grant.lend?.();
  }

  /** For a lock that its client unlocks. */
  remove(id: number): void {
    const lock = this.held.get(id);
    this.forget(id);
    if (lock === undefined) return;
    lock.grant.takeBack?.();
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
      this.forget(lock.id);
      release(lock.grant);
      const reason = `the lock was lost, because the client did not renew its lease of ${lock.leaseMs} ms`;
      this.replies.notice(Answer.lost, lock.id, reason);
    }
  }

  /** For a client that has closed its end, and so knows that its locks are gone. */
  releaseAll(): void {
    for (const lock of [...this.held.clear(), ...this.lingering.values()]) this.letGo(lock);
  }

  /** For a connection that the gateway ends. The client may not hear of that. */
  abandonAll(): void {
    this.linger(this.held.clear());
  }

  /** The client unlocks a lock that was reported lost. */
  confirmLoss(id: number): void {
    const lock = this.lingering.get(id);
    if (lock !== undefined) this.letGo(lock);
  }

  /** Later heartbeats prove nothing to the client, since their answers follow the notice of the loss. */
  private linger(locks: LeasedLock[]): void {
    const { trustedUntilMs, heardAtMs } = this.replies;
    const longestLeaseMs = locks.reduce((longestMs, { leaseMs }) => Math.max(longestMs, leaseMs), 0);
    const untilMs = Math.min(trustedUntilMs, heardAtMs + longestLeaseMs);
    const letGoWhenDue = (): void => {
      const leftMs = untilMs - performance.now();
      if (leftMs > 0) setTimeout(letGoWhenDue, Math.ceil(leftMs)).unref();
      else for (const lock of locks) this.letGo(lock);
    };
    for (const lock of locks) this.lingering.set(lock.id, lock);
    if (locks.length > 0) letGoWhenDue();
  }

  private letGo(lock: LeasedLock): void {
    const { id, grant } = lock;
    if (grant === NO_GRANT) return;
    lock.grant = NO_GRANT;
    if (this.lingering.get(id) === lock) this.lingering.delete(id);
    this.claims.add(-1);
    release(grant);
  }

  /** One listener serves all locks, and one search all those that are lost together. */
  private readonly planReport = (): void => {
    if (this.reportIsPlanned) return;
    this.reportIsPlanned = true;
    queueMicrotask(() => {
      this.reportIsPlanned = false;
      const lost = this.held.values().filter(({ grant }) => grant.lost !== undefined);
      const notices = lost.map(({ id, grant }) => ({ id, reason: grant.lost?.message }));
      for (const { id } of lost) this.held.delete(id);
      for (const { id, reason } of notices) this.replies.notice(Answer.lost, id, reason);
      this.linger(lost);
    });
  };
}
