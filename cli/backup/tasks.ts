// Runs on piscina, so that the command's own thread is free to show progress and take signals.
import { randomUUID } from 'node:crypto';
import { createWriteStream } from 'node:fs';
import { rm } from 'node:fs/promises';
import { pipeline } from 'node:stream/promises';
import type { MessagePort } from 'node:worker_threads';
import { MainzError, messageOf, type PlainError, toPlainError } from '../../api/errors.js';
import { changeBytes, TRANSACTION_BYTES_MAX } from '../../api/limits.js';
import { nameOf } from '../../api/operations.js';
import type { PersistentDatabase } from '../../api/types.js';
import { renameDurably } from '../../workers/persistent/manifest.js';
import { type GatewayFlags, withConnection } from '../gateway.js';
import { encodeBackup, type Entry, readBackup } from './format.js';

const PROGRESS_EVERY_MS = 200;

export interface BackupJob {
  flags: GatewayFlags;
  database: string;
  path: string;
  progress: MessagePort;
}

export interface Progress {
  step: string;
  records: number;
}

export type BackupResult = { records: number } | { error: PlainError };

async function* counted(entries: AsyncIterable<Entry>, progress: Progress, port: MessagePort): AsyncGenerator<Entry> {
  let toldAtMs = -Infinity;
  progress.records = 0;
  for await (const entry of entries) {
    progress.records++;
    if (performance.now() - toldAtMs >= PROGRESS_EVERY_MS) {
      toldAtMs = performance.now();
      port.postMessage(progress);
    }
    yield entry;
  }
}

async function run(job: BackupJob, body: (database: PersistentDatabase) => Promise<number>): Promise<BackupResult> {
  try {
    return {
      records: await withConnection(job.flags, async (connection) =>
        body(await connection.attach(job.database, { persistent: true })),
      ),
    };
  } catch (error) {
    const code = (error as NodeJS.ErrnoException).code === 'ENOSPC' ? 'FULL' : 'INVALID';
    return { error: toPlainError(error instanceof MainzError ? error : new MainzError(code, messageOf(error))) };
  }
}

/** One transaction, so the backup is of one moment. The file appears only when it is whole. */
export function backup(job: BackupJob): Promise<BackupResult> {
  // In a shared directory, a name that can be guessed could be another user's file or link.
  const draft = `${job.path}.${randomUUID().slice(0, 8)}.new`;
  const progress = { step: 'saved', records: 0 };
  return run(job, async (database) => {
    try {
      await database.transaction((transaction) =>
        pipeline(
          encodeBackup(counted(transaction.traverse(), progress, job.progress)),
          createWriteStream(draft, { mode: 0o600, flush: true }),
        ),
      );
      await renameDurably(draft, job.path);
    } finally {
      await rm(draft, { force: true });
    }
    return progress.records;
  });
}

export function restore(job: BackupJob): Promise<BackupResult> {
  return run(job, async (database) => {
    const kept = new Set<string>();
    for await (const [key] of counted(readBackup(job.path), { step: 'checked', records: 0 }, job.progress))
      kept.add(nameOf(key));
    let changes: [Uint8Array, Uint8Array | undefined][] = [];
    let byteCount = 0;
    const commit = (): Promise<void> =>
      database.transaction((transaction) => changes.forEach(([key, value]) => transaction.store(key, value)));
    const change = async (key: Uint8Array, value: Uint8Array | undefined): Promise<void> => {
      const size = changeBytes(key, value);
      if (byteCount + size > TRANSACTION_BYTES_MAX) {
        await commit();
        [changes, byteCount] = [[], 0];
      }
      changes.push([key, value]);
      byteCount += size;
    };
    for await (const [key, value] of counted(readBackup(job.path), { step: 'restored', records: 0 }, job.progress))
      await change(key, value);
    for await (const [key] of database.traverse()) if (!kept.has(nameOf(key))) await change(key, undefined);
    await commit();
    return kept.size;
  });
}
