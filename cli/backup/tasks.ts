// Runs on piscina, so that the command's own thread is free to show progress and take signals.
import { randomUUID } from 'node:crypto';
import { createWriteStream } from 'node:fs';
import { rm } from 'node:fs/promises';
import { pipeline } from 'node:stream/promises';
import type { MessagePort } from 'node:worker_threads';
import { MainzError, messageOf, type PlainError, toPlainError } from '../../api/errors.js';
import { changeBytes, TRANSACTION_BYTES_MAX } from '../../api/limits.js';
import type { Entry } from '../../api/transaction.js';
import type { Connection, PersistentDatabase } from '../../api/types.js';
import { isFull } from '../../engine/persistent/room.js';
import { renameDurably } from '../../workers/persistent/manifest.js';
import { type GatewayFlags, withConnection } from '../gateway.js';
import { encodeBackup, readBackup } from './format.js';
import { QUICK_CHANGES_MAX, restoreInBatches, restoreInPlace, restoreThroughDraft } from './restore.js';
import { readStoppedNode } from './stopped-node.js';

const PROGRESS_EVERY_MS = 200;

export interface BackupJob {
  flags: GatewayFlags;
  database: string;
  path: string;
  /** For a backup from a stopped node. */
  dataDir: string | undefined;
  progress: MessagePort;
}

export interface Progress {
  step: string;
  records: number;
}

export interface Warning {
  warning: string;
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

async function resultOf(task: () => Promise<number>): Promise<BackupResult> {
  try {
    return { records: await task() };
  } catch (error) {
    const code = (error as NodeJS.ErrnoException).code === 'ENOSPC' ? 'FULL' : 'INVALID';
    return { error: toPlainError(error instanceof MainzError ? error : new MainzError(code, messageOf(error))) };
  }
}

function withDatabase<T>(
  job: BackupJob,
  body: (database: PersistentDatabase, connection: Connection) => Promise<T>,
): Promise<T> {
  return withConnection(job.flags, async (connection) =>
    body(await connection.attach(job.database, { persistent: true }), connection),
  );
}

/** One transaction, so the backup is of one moment. The file appears only when it is whole. */
export function backup(job: BackupJob): Promise<BackupResult> {
  // In a shared directory, a name that can be guessed could be another user's file or link.
  const draft = `${job.path}.${randomUUID().slice(0, 8)}.new`;
  const progress = { step: 'saved', records: 0 };
  const save = (entries: AsyncIterable<Entry>): Promise<void> =>
    pipeline(
      encodeBackup(counted(entries, progress, job.progress)),
      createWriteStream(draft, { mode: 0o600, flush: true }),
    );
  return resultOf(async () => {
    try {
      if (job.dataDir !== undefined) await save(readStoppedNode(job.dataDir, job.database, warner(job)));
      else await withDatabase(job, (database) => database.transaction((transaction) => save(transaction.traverse())));
      await renameDurably(draft, job.path);
    } finally {
      await rm(draft, { force: true });
    }
    return progress.records;
  });
}

export function restore(job: BackupJob): Promise<BackupResult> {
  const read = (progress: Progress): AsyncIterable<Entry> => counted(readBackup(job.path), progress, job.progress);
  const entries = (): AsyncIterable<Entry> => read({ step: 'restored', records: 0 });
  return resultOf(() =>
    withDatabase(job, async (database, connection) => {
      const checked = { step: 'checked', records: 0 };
      let bytes = 0;
      for await (const entry of read(checked)) bytes += changeBytes(...entry);
      const { protocol } = await connection.status();
      const changesMax = protocol === '1.0' ? Infinity : QUICK_CHANGES_MAX;
      const mayFit = bytes <= TRANSACTION_BYTES_MAX;
      if (mayFit && checked.records <= changesMax && (await restoreInPlace(database, entries, changesMax)))
        return checked.records;
      if (protocol === '1.0') {
        warner(job)(
          'the cluster still speaks protocol 1.0, so a restore above 16 MiB takes several transactions: stop other writers, and run it again if it is interrupted',
        );
        await restoreInBatches(database, entries);
      } else {
        await restoreThroughDraft(database, entries).catch(async (error) => {
          // One long commit can use the old file's free pages, which a draft cannot.
          if (!(isFull(error) && mayFit && (await restoreInPlace(database, entries)))) throw error;
        });
      }
      return checked.records;
    }),
  );
}

function warner({ progress }: BackupJob): (warning: string) => void {
  return (warning) => progress.postMessage({ warning } satisfies Warning);
}
