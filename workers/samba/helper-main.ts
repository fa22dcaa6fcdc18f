// A process that waits for TDB locks, so that the shard never does. It ends with the daemon.
import { messageOf } from '../../api/errors.js';
import { packFields, unpackFields } from '../../api/operations.js';
import { RECORD_HEADER_BYTES, RecordAt, SEQUENCE_KEY } from '../../net/samba/protocol.js';
import { ignoreStraySignals } from '../../net/stray-signals.js';
import { Tdb, TdbFlag } from './libtdb.js';

ignoreStraySignals();

export interface TdbFile {
  path: string;
  flags: number;
  hashSize?: number;
}

const opened = new Map<string, Tdb>();

function volatile({ path, flags }: TdbFile): Tdb {
  const tdb = opened.get(path) ?? new Tdb(path, flags & ~TdbFlag.clearIfFirst);
  opened.set(path, tdb);
  return tdb;
}

/** Closing the file also cancels a transaction that has failed. */
function withPersistent<T>({ path, flags, hashSize }: TdbFile, body: (tdb: Tdb) => T): T {
  // Clients that cache by the file's change counter must see it rise.
  const tdb = new Tdb(path, (flags & ~TdbFlag.clearIfFirst) | TdbFlag.seqnum, hashSize);
  try {
    return body(tdb);
  } finally {
    tdb.close();
  }
}

const jobs = {
  lockChain: (file: TdbFile, key: Uint8Array): void => volatile(file).onChain('chainlock', key),
  unlockChain: (file: TdbFile, key: Uint8Array): void => volatile(file).onChain('chainunlock', key),
  /** Several run at once, and only the end of the process undoes them. */
  freeze: (file: TdbFile): Promise<void> => volatile(file).lockAllForGood(),

  /** Creates the file if need be. Returns its last commit's generation, which mainz keeps in a reserved word, and its sequence. */
  inspect: (file: TdbFile): { generation: number; sequence: number } =>
    withPersistent(file, (tdb) => {
      if (!tdb.isSound()) throw new Error('it fails tdb_check');
      const stored = tdb.fetch(SEQUENCE_KEY);
      if (stored?.length !== RECORD_HEADER_BYTES + 8) return { generation: 0, sequence: 0 };
      return {
        generation: stored.readUInt32LE(RecordAt.reserved),
        sequence: Number(stored.readBigUInt64LE(RECORD_HEADER_BYTES)),
      };
    }),

  /** The records that are not empty, each as packed fields. */
  dump: (file: TdbFile): Uint8Array[] =>
    withPersistent(file, (tdb) => {
      tdb.run('lockall_read');
      const records = [...tdb.keys()].map((key) => [key, tdb.fetch(key)]);
      return records.filter(([, stored]) => (stored?.length ?? 0) > RECORD_HEADER_BYTES).map(packFields);
    }),

  /** One transaction, in place, since clients keep the file open. A change without a key wipes the database. */
  commit: (file: TdbFile, batches: Uint8Array[]): void =>
    withPersistent(file, (tdb) => {
      tdb.run('transaction_start');
      for (const fields of batches.map(unpackFields)) {
        for (let i = 0; i < fields.length; i += 2) {
          const [key, stored] = [fields[i], fields[i + 1]];
          if (key === undefined || stored === undefined) tdb.run('wipe_all');
          else tdb.store(key, stored);
        }
      }
      tdb.run('transaction_commit');
    }),
};

export type HelperJobs = typeof jobs;

// Threads of the pool may be blocked for good, and an orderly exit would wait for them.
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
// A signal to the whole service must not take the locks away under the daemon while it hands over.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => {});
process.on('message', async ({ id, job, parameters }: { id: number; job: keyof HelperJobs; parameters: never[] }) => {
  try {
    process.send?.({ id, result: await (jobs[job] as (...all: never[]) => unknown)(...parameters) });
  } catch (error) {
    process.send?.({ id, error: messageOf(error) });
  }
});
