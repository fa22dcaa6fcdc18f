import { type TransferListItem, Worker } from 'node:worker_threads';

/** The application's flags, such as `--input-type` or a loader, are not meant for our threads. Those for profiling are. */
const INHERITED_FLAGS = /^--(cpu-prof|heap-prof|diagnostic-dir|enable-source-maps)/;

export function spawnThread(name: string, entry: URL, workerData: unknown, transferList: TransferListItem[]): Worker {
  const execArgv = process.execArgv.filter((flag) => INHERITED_FLAGS.test(flag));
  // Descriptors pass between threads, so the thread that closes one need not be the one that opened it.
  return new Worker(entry, { name, workerData, transferList, execArgv, trackUnmanagedFds: false });
}
