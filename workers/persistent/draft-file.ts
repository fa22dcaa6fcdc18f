import { rm } from 'node:fs/promises';
import type { Draft, Head } from '../../engine/persistent/store.js';
import { CopyFile } from './copy-file.js';
import type { DiskSpace } from './disk-space.js';
import { withDescriptor } from './files.js';
import { syncPath } from './manifest.js';

/** Few syncs, and none so long that the disk seems to hang. */
const SYNC_EVERY_BYTES = 32 * 1024 * 1024;
/** The lock file, and the first pages. */
const EMPTY_FILE_BYTES = 32 * 1024;

export const DRAFT_FILE = /\.new(-lock)?$/;

/** Puts the file at that path in the old copy's place. */
export type Install = (path: string, keepsOld: boolean) => Promise<string | undefined>;

export class DraftFile implements Draft {
  private unsyncedBytes = 0;

  private constructor(
    readonly file: CopyFile,
    private readonly space: DiskSpace,
    private readonly install: Install,
  ) {}

  static create(path: string, name: string, space: DiskSpace, install: Install): Promise<DraftFile> {
    return space.attempt(EMPTY_FILE_BYTES, async () => {
      await space.measure();
      // LMDB maps its lock file, and a page of it that the disk cannot back would end the process.
      if (space.freeBytes < EMPTY_FILE_BYTES) throw new Error('no space for a new file');
      return new DraftFile(await withDescriptor(() => new CopyFile(path, name, 'draft')), space, install);
    });
  }

  async write(changes: Uint8Array): Promise<void> {
    await this.space.attempt(changes.length, () => this.file.fill(changes));
    this.unsyncedBytes += changes.length;
    if (this.unsyncedBytes >= SYNC_EVERY_BYTES) await this.sync();
  }

  private async sync(): Promise<void> {
    // Never tried twice: after a failed sync, the next may succeed without the pages that were lost.
    await this.space.attemptOnce(this.unsyncedBytes, () => syncPath(this.file.path));
    this.unsyncedBytes = 0;
  }

  async finish(head: Head, keepsOld: boolean): Promise<string | undefined> {
    await this.space.attempt(0, () => this.file.fill(new Uint8Array(), head));
    return this.putInPlace(keepsOld);
  }

  /** For a database's first commits. They are logged like any others, so a node that missed them needs no whole copy. */
  async finishWith(head: Head, changes: Uint8Array): Promise<void> {
    await this.space.attempt(changes.length, () => this.file.patch(head, changes, false));
    this.unsyncedBytes += changes.length;
    await this.putInPlace(false);
  }

  private async putInPlace(keepsOld: boolean): Promise<string | undefined> {
    await this.sync();
    await this.file.close();
    const aside = await this.install(this.file.path, keepsOld);
    await this.discard();
    return aside;
  }

  async discard(): Promise<void> {
    await Promise.allSettled([this.file.close()]);
    await Promise.all(['', '-lock'].map((end) => rm(this.file.path + end, { force: true })));
  }
}
