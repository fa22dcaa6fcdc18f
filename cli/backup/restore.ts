import { randomUUID } from 'node:crypto';
import { MainzError } from '../../api/errors.js';
import { changeBytes, TRANSACTION_BYTES_MAX } from '../../api/limits.js';
import { type Field, nameOf } from '../../api/operations.js';
import type { Entry, OpenTransaction } from '../../api/transaction.js';
import type { PersistentDatabase } from '../../api/types.js';

/** Small enough that a part holds up no node's shard for long. */
const PART_BYTES = 1024 * 1024;
const PART_CHANGES = 8192;
/** A commit of more changes may hold up a busy node for so long that its clients give it up. */
export const QUICK_CHANGES_MAX = 50_000;

/** A transaction's body may run again, and then reads the file anew. */
type Entries = () => AsyncIterable<Entry>;

/** One transaction. Returns false, with nothing changed, if the records and the deletes do not fit one. */
export async function restoreInPlace(
  database: PersistentDatabase,
  entries: Entries,
  changesMax = Infinity,
): Promise<boolean> {
  try {
    await database.transaction(async (opened) => {
      const transaction = opened as OpenTransaction;
      let count = 0;
      const change = (key: Uint8Array, value: Field): void => {
        if (++count > changesMax) throw new MainzError('TOO_LARGE', 'too many changes for one commit');
        transaction.store(key, value);
      };
      for await (const [key, value] of entries()) change(key, value);
      for await (const [key] of transaction.untouched()) change(key, undefined);
      if (count > 0) transaction.restoreStep = { step: 'inPlace' };
    });
    return true;
  } catch (error) {
    if (error instanceof MainzError && error.code === 'TOO_LARGE') return false;
    throw error;
  }
}

/** Every node writes the parts into a draft, and one commit puts that in the database's place. */
export function restoreThroughDraft(database: PersistentDatabase, entries: Entries): Promise<void> {
  return database.transaction(async (opened) => {
    const transaction = opened as OpenTransaction;
    const id = randomUUID();
    let index = 0;
    for await (const part of batches(entries(), PART_BYTES, PART_CHANGES)) {
      await transaction.send(part.flat(), { step: 'part', id, index: index++ }).catch((error) => {
        // Whatever became of a part, it changes nothing without the last step.
        if (!(error instanceof MainzError && error.outcomeUnknown)) throw error;
        throw new MainzError(error.code, 'the restore was interrupted, and has changed nothing', { cause: error });
      });
    }
    transaction.restoreStep = { step: 'swap', id, index };
  });
}

/** For protocol 1.0, which has no drafts. */
export async function restoreInBatches(database: PersistentDatabase, entries: Entries): Promise<void> {
  async function* changes(): AsyncGenerator<[Uint8Array, Field]> {
    const kept = new Set<string>();
    for await (const entry of entries()) {
      kept.add(nameOf(entry[0]));
      yield entry;
    }
    for await (const [key] of database.traverse()) if (!kept.has(nameOf(key))) yield [key, undefined];
  }
  for await (const batch of batches(changes(), TRANSACTION_BYTES_MAX, QUICK_CHANGES_MAX))
    await database.transaction((transaction) => batch.forEach(([key, value]) => transaction.store(key, value)));
}

/** At least one, and each of one change or within both bounds. */
async function* batches(
  changes: AsyncIterable<[Uint8Array, Field]>,
  bytesMax: number,
  changesMax: number,
): AsyncGenerator<[Uint8Array, Field][]> {
  let batch: [Uint8Array, Field][] = [];
  let bytes = 0;
  for await (const change of changes) {
    if (batch.length === changesMax || (bytes + changeBytes(...change) > bytesMax && batch.length > 0)) {
      yield batch;
      batch = [];
      bytes = 0;
    }
    batch.push(change);
    bytes += changeBytes(...change);
  }
  yield batch;
}
