// Makes and checks millions of records. Neither allocates a key or a value for each, or the collector would take more
// time than the node.
import type { EmbeddedDatabase } from '../../api/embedded-types.js';
import type { Database } from '../../api/types.js';
import { counterOf, incremented, INODE_OFFSET, keyOf } from '../mainz/counters.js';
import { VALUE_BYTES } from '../systems.js';

const STORES_IN_FLIGHT = 2048;

/** Sets the first `count` counters to 1. */
export async function makeRecords(database: Database, count: number): Promise<void> {
  const value = incremented(undefined);
  let next = 0;
  const lane = async (): Promise<void> => {
    const key = keyOf(0);
    while (next < count) {
      key.writeUInt32LE(next++, INODE_OFFSET);
      await database.store(key, value);
    }
  };
  await Promise.all(Array.from({ length: STORES_IN_FLIGHT }, lane));
}

/** Locks each record, and so brings here any that is elsewhere. */
export async function sumCounters(database: EmbeddedDatabase, count: number): Promise<number> {
  const cursor = database.cursor();
  const key = keyOf(0);
  const value = new Uint8Array(VALUE_BYTES);
  let sum = 0;
  for (let index = 0; index < count; index++) {
    key.writeUInt32LE(index, INODE_OFFSET);
    if (cursor.tryLock(key)) {
      if (cursor.read(value) >= 0) sum += counterOf(value);
      cursor.unlock();
    } else sum += await database.withLock(key, (record) => counterOf(record.value));
  }
  return sum;
}

/** Reads the records where they are. Without a recovery meanwhile, each comes once. */
export async function sumInPlace(database: Database): Promise<number> {
  let sum = 0;
  for await (const [, value] of database.traverse()) sum += counterOf(value);
  return sum;
}
