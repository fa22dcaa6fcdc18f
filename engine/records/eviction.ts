import { isReplicated } from '../store/key.js';
import { Lock, Slot } from '../store/layout.js';
import { NO_SLICE } from '../wire/frame.js';
import type { ShardContext } from './context.js';
import { Mark } from './notes.js';

/** Above this fraction of the memory limit, stale copies give way. */
const PRESSURE = 0.6;
const PAUSE_MS_MIN = 10;
/** The pause after a pass grows with the table, so that passes take a few percent of the shard's time. */
const SLOTS_PER_PAUSED_MS = 2000;

/**
 * Frees the values of stale copies when memory is short, but only once the record is known to have arrived at its next
 * owner. The RSN stays, so that no older copy can win a recovery: if the owner is lost, the record vanishes
 * (invariant R7).
 */
export class Eviction {
  private cursor = 0;
  private isFlushing = false;
  private notBeforeMs = 0;
  /** The count of departures when the last pass began. Without another there is no new stale copy. */
  private passedAt = -1;

  constructor(
    private readonly context: ShardContext,
    /** A replicated record's copy goes only on its owner's word. */
    private readonly askIfSpare: (slot: number) => void,
  ) {}

  forgetGeneration(): void {
    this.cursor = 0;
    this.isFlushing = false;
    this.passedAt = -1;
  }

  /** Visits up to `slotsMax` slots. Returns whether there is more to do without waiting for anyone. */
  work(slotsMax: number): boolean {
    if (this.isFlushing || (this.cursor === 0 && !this.beginPass())) return false;
    const { table, lease } = this.context;
    const { index } = table;
    const end = Math.min(table.slotsEnd, this.cursor + slotsMax * Slot.words);
    const stale: [slot: number, generation: number, count: number][] = [];
    for (let slot = this.cursor; slot < end; slot += Slot.words) {
      if (!table.isLive(slot) || table.isOwned(slot) || table.isEmpty(slot) || table.has(slot, Lock.borrowed)) continue;
      if (!this.isShort() && !table.has(slot, Lock.spilled)) continue;
      if (isReplicated(table.keyOf(slot))) this.askIfSpare(slot);
      else stale.push([slot, index[slot + Slot.rsnGeneration], index[slot + Slot.rsnCount]]);
    }
    this.cursor = end < table.slotsEnd ? end : 0;
    this.notBeforeMs = lease.now() + PAUSE_MS_MIN + table.entryCount / SLOTS_PER_PAUSED_MS;
    if (stale.length === 0) return true;
    this.isFlushing = true;
    this.context.flushLinks(() => {
      this.isFlushing = false;
      for (const [slot, generation, count] of stale) {
        if (
          table.isOwned(slot) ||
          index[slot + Slot.rsnGeneration] !== generation ||
          index[slot + Slot.rsnCount] !== count
        )
          continue;
        table.store(slot, NO_SLICE, true);
        this.context.setMarks(slot, Mark.hollow, Mark.hollow);
      }
    });
    return false;
  }

  private isShort(): boolean {
    return this.context.table.isFullerThan(PRESSURE);
  }

  private beginPass(): boolean {
    const { table, routes, lease, env, migrationsOut } = this.context;
    if (migrationsOut === this.passedAt || !(this.isShort() || table.hasSpills)) return false;
    // Until every lmaster is open, any copy may yet turn out to be the newest.
    if (!routes.links.every((link) => link.open)) return false;
    if (lease.now() < this.notBeforeMs) {
      env.wakeAt(this.notBeforeMs);
      return false;
    }
    this.passedAt = migrationsOut;
    this.cursor = table.firstSlot;
    return true;
  }
}
