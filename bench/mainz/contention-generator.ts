// Runs on piscina, in a node's process. Every node works on the same record.
import type { MessagePort } from 'node:worker_threads';
import type { Database } from '../../api/types.js';
import { connectThread } from '../../index.js';
import { NODE_COUNT } from '../systems.js';
import { counterOf, incremented, keyOf } from './counters.js';
import { isAbsent, without } from './list-functions.js';

const READS_PER_WRITE = 999;
const APPEND_LANES = 4;
const KEY = keyOf(0);

export interface ContentionJob {
  database: string;
  node: number;
  mode: 'readAllWrite' | 'readOneWrites' | 'appendByFunction' | 'appendByLock' | 'inspect';
  durationMs: number;
}

export interface ContentionResult {
  perSecond: number;
  operations: number;
  writes: number;
  /** The record at the end. */
  length: number;
  counter: number;
}

type Counts = { operations: number; writes: number };

async function read(database: Database, job: ContentionJob, endsAtMs: number, counts: Counts): Promise<void> {
  const allWrite = job.mode === 'readAllWrite';
  // A lone writer also writes for the others' reads.
  const readsPerRound = allWrite ? READS_PER_WRITE : READS_PER_WRITE / NODE_COUNT;
  for (let highest = 0; performance.now() < endsAtMs;) {
    for (let i = 0; i < readsPerRound; i++) {
      const counter = counterOf(await database.fetch(KEY));
      if (counter < highest) throw new Error('check failed: a read went back in time');
      highest = counter;
      counts.operations++;
    }
    if (!allWrite && job.node !== 0) continue;
    await database.withLock(KEY, (record) => record.store(incremented(record.value)));
    counts.writes++;
  }
}

async function changeUnderLock(
  database: Database,
  change: (list: Uint8Array | undefined) => Uint8Array | false,
): Promise<void> {
  const record = await database.fetchLocked(KEY);
  const list = change(record.value);
  if (list === false) throw new Error('check failed: an entry is missing or doubled');
  await (list.length === 0 ? record.deleteUnlock() : record.storeUnlock(list));
}

async function append(
  database: Database,
  job: ContentionJob,
  lane: number,
  endsAtMs: number,
  counts: Counts,
): Promise<void> {
  const entry = keyOf(job.node * APPEND_LANES + lane);
  for (; performance.now() < endsAtMs; counts.operations += 2) {
    if (job.mode === 'appendByFunction') {
      await database.conditionalAppend(KEY, 'isAbsent', entry);
      await database.removeAndTrigger(KEY, 'without', entry);
    } else {
      await changeUnderLock(database, (list) => isAbsent(list, entry) && Buffer.concat(list ? [list, entry] : [entry]));
      await changeUnderLock(database, (list) => without(list, entry));
    }
  }
}

export default async function contend({
  port,
  job,
}: {
  port: MessagePort;
  job: ContentionJob;
}): Promise<ContentionResult> {
  const connection = await connectThread(port);
  try {
    const database = await connection.attach(job.database);
    const counts = { operations: 0, writes: 0 };
    const startedAtMs = performance.now();
    const endsAtMs = startedAtMs + job.durationMs;
    if (job.mode.startsWith('read')) await read(database, job, endsAtMs, counts);
    else if (job.mode !== 'inspect') {
      await Promise.all(
        Array.from({ length: APPEND_LANES }, (_, lane) => append(database, job, lane, endsAtMs, counts)),
      );
    }
    const perSecond = (counts.operations * 1000) / (performance.now() - startedAtMs);
    const value = await database.fetch(KEY);
    return { perSecond, ...counts, length: value?.length ?? 0, counter: counterOf(value) };
  } finally {
    await connection.close();
  }
}
