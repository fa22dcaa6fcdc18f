import { TURNS_DATABASE } from '../../api/turns.js';
import { digestOfName, type Key } from '../store/key.js';
import type { Table } from '../store/table.js';
import type { Slice } from '../wire/frame.js';

const TURNS = digestOfName(TURNS_DATABASE);
/** Beyond what deletes may use, so that a flood of those leaves room for a commit. */
const TURNS_BYTES = 1024 * 1024;

export function isTurn({ memory: { words }, at }: Slice): boolean {
  return words[at] === TURNS[0] && words[at + 1] === TURNS[1];
}

/** A slot for the key, or 0 if there is no room. Deletes and the turns of transactions may go a little past the limit. */
export function slotFor(table: Table, key: Key, deletes: boolean): number {
  const slot = table.findOrInsert(key, false);
  if (slot !== 0) return slot;
  if (isTurn(key)) return table.insertPastLimit(key, TURNS_BYTES);
  return deletes ? table.insertPastLimit(key, 0) : 0;
}
