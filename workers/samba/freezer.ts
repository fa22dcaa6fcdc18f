import type { LeaseBoard } from '../../engine/lease-board.js';
import type { Log } from '../coordinator/log.js';
import { type Databases, fileOf, type VolatileDatabase } from './databases.js';
import { Helper } from './helpers.js';

/** The files are frozen when less than this fraction of the lease is left. */
const MARGIN = 0.3;
const CHECKS_PER_LEASE = 50;

/**
 * Clients know nothing of leases, and use any record that the file says is this node's. So a helper takes the lock on
 * all records of every file before the lease runs out, and keeps it until the lease runs again.
 */
export class Freezer {
  /** Started ahead of time. Ending it is what thaws the files. */
  private helper = new Helper();
  private isFreezing = false;
  private readonly frozen = new Set<VolatileDatabase>();
  private readonly freezingSinceMs = new Map<VolatileDatabase, number>();
  /** These hold records of a seat that is gone. */
  private readonly stale = new Set<VolatileDatabase>();
  private discardedAtMs = 0;
  private readonly timer: NodeJS.Timeout;
  /** The lease is over and a file is not frozen yet: a client holds one of its chains while it waits for the daemon. */
  onLate = (): void => {};
  /** A whole lease after the exclusion, some process still keeps a file from being emptied. */
  onStuck = (): void => {};

  constructor(
    private readonly databases: Databases,
    private readonly lease: LeaseBoard,
    private readonly leaseMs: number,
    private readonly log: Log,
  ) {
    this.timer = setInterval(() => this.check(), leaseMs / CHECKS_PER_LEASE);
    databases.onVolatileAdded = (database) => this.isFreezing && this.freeze(database);
  }

  get isFrozen(): boolean {
    return this.isFreezing;
  }

  /** Whether records may be put into the files. */
  get isClean(): boolean {
    return this.stale.size === 0;
  }

  check(): void {
    const isSafe = this.lease.endsAtMs - this.lease.now() > this.leaseMs * MARGIN && this.isClean;
    if (!this.helper.isAlive) this.replaceHelper();
    // One held chain delays a freeze for any time. Other clients can take no lock by then, and must not trust their caches.
    for (const { tdb } of this.freezingSinceMs.keys()) tdb.raiseSeqnum();
    if (this.isFreezing && !this.lease.runs() && this.hasHeldChain()) this.onLate();
    if (!this.isClean && this.lease.now() - this.discardedAtMs > this.leaseMs) this.onStuck();
    if (isSafe && this.isFreezing) {
      this.log.info('the databases are thawed');
      this.replaceHelper();
    } else if (!isSafe && !this.isFreezing && this.databases.volatile.length > 0) {
      this.log.warn('the lease is running out, so the databases are frozen');
      this.isFreezing = true;
      for (const database of this.databases.volatile) this.freeze(database);
    }
  }

  private hasHeldChain(): boolean {
    const lateAtMs = this.lease.now() - this.leaseMs * MARGIN;
    return [...this.freezingSinceMs.values()].some((sinceMs) => sinceMs <= lateAtMs);
  }

  private freeze(database: VolatileDatabase): void {
    const { helper } = this;
    this.freezingSinceMs.set(database, this.lease.now());
    helper.onDeath = () => this.unmarkAll();
    helper.run('freeze', fileOf(database)).then(
      () => {
        if (helper !== this.helper) return;
        this.freezingSinceMs.delete(database);
        // From now on this handle acts as if it had the helper's lock, so records can still be handed over.
        database.tdb.run('lockall_mark');
        // Clients trust their caches while the change counter stands. Now they come for a lock, and wait.
        database.tdb.raiseSeqnum();
        this.frozen.add(database);
        this.wipeIfStale(database);
      },
      () => helper.end(),
    );
  }

  private unmarkAll(): void {
    for (const { tdb } of this.frozen) tdb.run('lockall_unmark');
    this.frozen.clear();
    this.freezingSinceMs.clear();
    this.isFreezing = false;
  }

  private replaceHelper(): void {
    this.unmarkAll();
    this.helper.onDeath = undefined;
    this.helper.end();
    this.helper = new Helper();
  }

  /** The node has lost its seat. The files stay frozen until each has been emptied. */
  discard(): void {
    this.discardedAtMs = this.lease.now();
    for (const database of this.databases.volatile) this.stale.add(database);
    for (const database of this.frozen) this.wipeIfStale(database);
    this.check();
  }

  private wipeIfStale(database: VolatileDatabase): void {
    if (this.stale.delete(database)) database.tdb.run('wipe_all');
  }

  isStale(database: VolatileDatabase): boolean {
    return this.stale.has(database);
  }

  close(): void {
    clearInterval(this.timer);
    this.helper.end();
  }
}
