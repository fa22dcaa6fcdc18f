import { EXTERNAL_HOLDER, Lock, Slot, type TableMemory } from './layout.js';

/** How many records with a value a table owns. Any thread may count, so a stuck shard's loss can still be told. */
export function countOwnedRecords(memory: TableMemory): number {
  const index = new Int32Array(memory.index);
  let count = 0;
  for (let slot = memory.slotsAt; slot < index.length; slot += Slot.words) {
    const lock = index[slot + Slot.lock];
    // No slot from here on has been used.
    if (lock === 0 && index[slot + Slot.keyBlock] === 0) break;
    const hasValue = index[slot + Slot.valueBlock] !== 0 || (lock & Lock.holder) === EXTERNAL_HOLDER;
    if ((lock & Lock.away) === 0 && hasValue) count++;
  }
  return count;
}
