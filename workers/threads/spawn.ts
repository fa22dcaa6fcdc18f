import { type TransferListItem, Worker } from 'node:worker_threads';

/** The application's flags, such as `--input-type` or a loader, are not meant for our threads. Those for profiling are. */
const INHERITED_FLAGS = /^--(cpu-prof|heap-prof|diagnostic-dir)/;
const FLAG_BEFORE_VALUE = /^--((cpu|heap)-prof[-_](dir|name|interval)|diagnostic-dir)$/;

/** A thread that serves no records makes little garbage, and would keep the young generation that its start has grown. */
const QUIET_THREAD_LIMITS = { maxYoungGenerationSizeMb: 3 };

export function spawnThread(name: string, entry: URL, workerData: unknown, transferList: TransferListItem[]): Worker {
  const execArgv = process.execArgv.filter(
    (word, at, words) => INHERITED_FLAGS.test(word) || FLAG_BEFORE_VALUE.test(words[at - 1] ?? ''),
  );
  // The `mainz` command turns them on without the flag. An application decides for itself.
  if (process.sourceMapsEnabled) execArgv.push('--enable-source-maps');
  const resourceLimits = name.startsWith('mainz shard') ? undefined : QUIET_THREAD_LIMITS;
  // Descriptors pass between threads, so the thread that closes one need not be the one that opened it.
  return new Worker(entry, { name, workerData, transferList, execArgv, resourceLimits, trackUnmanagedFds: false });
}
