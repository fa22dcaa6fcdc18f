import type { Job } from './driver.js';
import type { Check } from './result.js';

/**
 * What a cycle through the node that will be killed adds to a counter. One number then holds two counts: the updates
 * that the node's death may undo, and those that it may not, because a survivor keeps a copy of them.
 */
export const DOOMED_STEP = 2 ** 27;

/** The node that may take updates and records with it: the one that will be killed, unless they have backups. */
export function lossyNode({ doomed, replicated }: Job): number | undefined {
  return replicated ? undefined : doomed;
}

/** What each counter must be, by the replies. A cycle that failed may or may not have stored. */
export class Ledger {
  /** Two for each key: through survivors, and through the doomed node. */
  readonly #acknowledged: Uint32Array;
  readonly #failed: Uint32Array;

  constructor(
    keys: number,
    private readonly doomed: number | undefined,
  ) {
    this.#acknowledged = new Uint32Array(2 * keys);
    this.#failed = new Uint32Array(2 * keys);
  }

  note(node: number, key: number, succeeded: boolean): void {
    (succeeded ? this.#acknowledged : this.#failed)[2 * key + (node === this.doomed ? 1 : 0)]++;
  }

  check(counters: ArrayLike<number>): Check {
    const check: Check = { wrongCounters: 0, firstWrong: null, undoneUpdates: 0, fallenRecords: 0 };
    for (let key = 0; key < counters.length; key++) {
      const atRisk = this.doomed === undefined ? 0 : Math.floor(counters[key] / DOOMED_STEP);
      const safe = counters[key] - atRisk * DOOMED_STEP;
      const [least, leastAtRisk] = this.#acknowledged.subarray(2 * key);
      const [doubt, doubtAtRisk] = this.#failed.subarray(2 * key);
      if (!(safe >= least && safe <= least + doubt && atRisk <= leastAtRisk + doubtAtRisk)) {
        check.wrongCounters++;
        const found = Number.isNaN(safe) ? 'has no counter' : `counts ${safe + atRisk}`;
        check.firstWrong ??= `key ${key} ${found} after ${least + leastAtRisk} acknowledged updates`;
      } else if (atRisk < leastAtRisk) {
        check.fallenRecords++;
        check.undoneUpdates += leastAtRisk - atRisk;
      }
    }
    return check;
  }
}
