import { Mark, Note } from '../records/notes.js';
import { EXTERNAL_HOLDER, Lock, Slot, type TableMemory } from './layout.js';

/** How many records with a value a table owns. Any thread may count, so a stuck shard's loss can still be told. */
export function countOwnedRecords(memory: TableMemory): number {
  return countOwned(memory, () => true);
}

/** Those of them that are replicated, and have all the backups that they can have. */
export function countBackedUpRecords(memory: TableMemory): number {
  return countOwned(
    memory,
    (lock, marks) => (lock & (Lock.replicated | Lock.unbacked)) === Lock.replicated && (marks & Mark.lacksBackup) === 0,
  );
}

function countOwned(memory: TableMemory, includes: (lock: number, marks: number) => boolean): number {
  const index = new Int32Array(memory.index);
  let count = 0;
  for (let slot = memory.slotsAt; slot < index.length; slot += Slot.words) {
    const lock = index[slot + Slot.lock];
    // No slot from here on has been used.
    if (lock === 0 && index[slot + Slot.keyBlock] === 0) break;
    const hasValue = index[slot + Slot.valueBlock] !== 0 || (lock & Lock.holder) === EXTERNAL_HOLDER;
    if ((lock & Lock.away) === 0 && hasValue && includes(lock, index[slot + Note.marks])) count++;
  }
  return count;
}
