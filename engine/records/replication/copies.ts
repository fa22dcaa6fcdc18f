import { isReplicated, type Key } from '../../store/key.js';
import { Lock, Slot } from '../../store/layout.js';
import type { Table } from '../../store/table.js';
import { EMPTY_SLICE, type Frame, head, NO_SLICE } from '../../wire/frame.js';
import { expect, Flag, Peer } from '../../wire/peer-frames.js';
import type { ShardContext } from '../context.js';
import { Mark } from '../notes.js';
import { slotFor } from '../room.js';
import type { Link } from '../routes.js';
import type { Hold } from './hold.js';

/** The backup's part. A backup is a copy like any other, and the hold that goes with it is kept here. */
export class Copies {
  private readonly table: Table;
  /** By slot. A hold counts only while the copy has the RSN that it came with. */
  private readonly holds = new Map<number, { hold: Hold; generation: number; count: number }>();

  constructor(private readonly context: ShardContext) {
    this.table = context.table;
  }

  onBackup(frame: Frame, key: Key, from: Link): void {
    const { table, context } = this;
    const hold = from.takeHold();
    const isForced = (frame.flags & (Flag.forced | Flag.sameValue)) !== 0;
    expect(isReplicated(key) && frame.b > 0 && frame.b <= context.routes.generation, 'a backup out of turn');
    const slot = isForced ? this.forcedSlot(key) : table.findOrInsert(key, false);
    expect(slot === 0 || !table.isOwned(slot), 'a backup for the owner');
    const isTaken = slot !== 0 && this.take(slot, frame, isForced);
    from.write(head(Peer.backupConfirmed, isTaken ? 0 : Flag.full), frame.a, 0, 0, EMPTY_SLICE, NO_SLICE);
    if (isTaken) {
      table.setRsn(slot, frame.b, frame.c);
      context.setMarks(slot, Mark.hollow, 0);
      return this.keep(slot, hold);
    }
    if (slot === 0) return;
    if (table.hasCopy(slot) && ((frame.flags & Flag.undoes) !== 0 || table.has(slot, Lock.spilled))) this.evict(slot);
    context.freeIfUnused(slot);
  }

  private forcedSlot(key: Key): number {
    return slotFor(this.table, key, true) || this.table.findOrInsert(key, true);
  }

  private take(slot: number, { flags, value }: Frame, isForced: boolean): boolean {
    if ((flags & Flag.sameValue) === 0) return this.table.storeCopy(slot, value, isForced);
    expect(!this.table.isEmpty(slot), 'a hold for a value that the backup lacks');
    return true;
  }

  /** For the copy as it is now. */
  keep(slot: number, hold: Hold | undefined): void {
    const { index } = this.table;
    if (hold === undefined) this.forget(slot);
    else
      this.holds.set(slot, { hold, generation: index[slot + Slot.rsnGeneration], count: index[slot + Slot.rsnCount] });
  }

  forget(slot: number): void {
    if (this.holds.size > 0) this.holds.delete(slot);
  }

  /** For a copy that is about to become the record. */
  takeHold(slot: number): Hold | undefined {
    const { index } = this.table;
    const kept = this.holds.get(slot);
    this.forget(slot);
    const isCurrent =
      kept?.generation === index[slot + Slot.rsnGeneration] && kept.count === index[slot + Slot.rsnCount];
    return isCurrent ? kept.hold : undefined;
  }

  onSpare(frame: Frame, key: Key): void {
    const { table } = this;
    const slot = table.find(key);
    if (slot === 0 || table.isOwned(slot) || !table.hasCopy(slot) || table.has(slot, Lock.borrowed)) return;
    const generation = table.index[slot + Slot.rsnGeneration];
    if (generation < frame.b || (generation === frame.b && table.index[slot + Slot.rsnCount] <= frame.c))
      this.evict(slot);
  }

  /** The slot stays, as it may be part of a trail. Its RSN falls, so that it wins over no backup. */
  private evict(slot: number): void {
    const { table } = this;
    if (table.has(slot, Lock.borrowed)) return;
    table.store(slot, NO_SLICE, true);
    table.setRsn(slot, 1, 0);
    this.context.setMarks(slot, Mark.hollow, Mark.hollow);
    this.forget(slot);
  }

  discard(): void {
    this.holds.clear();
  }
}
