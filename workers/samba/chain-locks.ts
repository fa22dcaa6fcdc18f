import { fileOf, type VolatileDatabase } from './databases.js';
import { HelperPool } from './helpers.js';
import type { LockWaits } from './statistics.js';

/** Clients hold a chain for microseconds as a rule, so the first retries come in the next turns of the event loop. */
const QUICK_RETRIES = 2;
/** Polling can starve behind a busy client, so after this long a helper joins the lock's own queue. */
const HELPER_AFTER_MS = 2;
const POLL_MS_MAX = 20;
const HELPERS_MAX = 3;

interface Wait {
  database: VolatileDatabase;
  key: Uint8Array;
  /** Runs under the lock. */
  action(): void;
  sinceMs: number;
  tries: number;
  hasHelper: boolean;
  isOver: boolean;
  tallies: LockWaits[];
}

/** Runs actions under TDB chain locks without ever blocking the thread. */
export class ChainLocks {
  private readonly helpers = new HelperPool(HELPERS_MAX);

  constructor(
    private readonly overallWaits: () => LockWaits,
    /** Called after an action that had to wait. */
    private readonly afterAction: () => void,
  ) {}

  /** Returns whether the action has run. */
  tryRun({ tdb }: VolatileDatabase, key: Uint8Array, action: () => void): boolean {
    if (!tdb.tryLockChain(key)) return false;
    try {
      action();
    } finally {
      tdb.onChain('chainunlock', key);
    }
    return true;
  }

  /** Runs the action as soon as the chain is free, but not in this call. */
  runLater(database: VolatileDatabase, lentKey: Uint8Array, action: () => void): void {
    const tallies = [database.lockWaits, this.overallWaits()];
    for (const tally of tallies) tally.pending++;
    setImmediate(this.retry, {
      database,
      key: new Uint8Array(lentKey),
      action,
      sinceMs: performance.now(),
      tries: 0,
      hasHelper: false,
      isOver: false,
      tallies,
    });
  }

  read(database: VolatileDatabase, key: Uint8Array): Promise<Buffer | undefined> {
    return new Promise((resolve) => {
      const fetch = (): void => resolve(database.tdb.fetch(key));
      if (!this.tryRun(database, key, fetch)) this.runLater(database, key, fetch);
    });
  }

  private readonly retry = (wait: Wait): void => {
    if (wait.isOver) return;
    if (this.tryRun(wait.database, wait.key, wait.action)) return this.finish(wait);
    if (++wait.tries <= QUICK_RETRIES) {
      setImmediate(this.retry, wait);
      return;
    }
    const waitedMs = performance.now() - wait.sinceMs;
    // Polling goes on beside the helper, which may be stuck behind a freeze.
    if (waitedMs >= HELPER_AFTER_MS && !wait.hasHelper) void this.askHelper(wait);
    setTimeout(this.retry, Math.min(POLL_MS_MAX, waitedMs / 8), wait);
  };

  private async askHelper(wait: Wait): Promise<void> {
    const helper = this.helpers.take();
    if (helper === undefined) return;
    const { database, key } = wait;
    const call = (job: 'lockChain' | 'unlockChain'): Promise<boolean> =>
      helper.run(job, fileOf(database), key).then(
        () => true,
        () => {
          helper.end();
          return false;
        },
      );
    wait.hasHelper = true;
    if (await call('lockChain')) {
      if (!wait.isOver) {
        // Marking takes no lock; it makes this handle act as if it had the helper's.
        database.tdb.onChain('chainlock_mark', key);
        wait.action();
        database.tdb.onChain('chainlock_unmark', key);
      }
      const unlocking = call('unlockChain');
      if (!wait.isOver) this.finish(wait);
      await unlocking;
    }
    this.helpers.giveBack(helper);
  }

  private finish(wait: Wait): void {
    wait.isOver = true;
    for (const tally of wait.tallies) {
      tally.pending--;
      tally.record(performance.now() - wait.sinceMs);
    }
    this.afterAction();
  }

  close(): void {
    this.helpers.endAll();
  }
}
