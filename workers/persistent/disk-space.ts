import { randomBytes } from 'node:crypto';
import { rm, stat, statfs, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { MainzError, messageOf } from '../../api/errors.js';
import { isFull } from '../../engine/persistent/room.js';

const RESERVE_BYTES_MIN = 512 * 1024;
const RESERVE_BYTES_MAX = 64 * 1024 * 1024;
const DISK_BYTES_PER_RESERVE_BYTE = 16;
/** More than small commits write between two looks at the disk. */
const TIGHT_BYTES = 64 * 1024 * 1024;
const BALLAST_BYTES = 256 * 1024;
/** The smallest commit rewrites a few pages. */
const WRITE_BYTES_MIN = 32 * 1024;

/**
 * The room on a data directory's file system. Commits keep out of a reserve. Other programs do not, so a file holds a
 * little of it, and is given up when a write needs it.
 */
export class DiskSpace {
  freeBytes = 0;
  reserveBytes = RESERVE_BYTES_MIN;
  private readonly ballastPath: string;

  constructor(private readonly directory: string) {
    this.ballastPath = join(directory, 'reserve');
  }

  get isTight(): boolean {
    return this.freeBytes < this.reserveBytes + TIGHT_BYTES;
  }

  async measure(): Promise<void> {
    const { bavail, blocks, bsize } = await statfs(this.directory);
    // Some network file systems give no figures.
    this.freeBytes = blocks === 0 ? Number.MAX_SAFE_INTEGER : Math.min(bavail * bsize, Number.MAX_SAFE_INTEGER);
    const share = Math.floor((blocks * bsize) / DISK_BYTES_PER_RESERVE_BYTE);
    this.reserveBytes = Math.min(RESERVE_BYTES_MAX, Math.max(RESERVE_BYTES_MIN, share));
  }

  async keepBallast(): Promise<void> {
    if (this.freeBytes < this.reserveBytes + BALLAST_BYTES) return;
    const found = await stat(this.ballastPath).catch(() => undefined);
    // Random, so that no file system can compress it away.
    if (found?.size !== BALLAST_BYTES)
      await writeFile(this.ballastPath, randomBytes(BALLAST_BYTES), { mode: 0o600 }).catch(() => {});
  }

  /** Returns whether there was any. */
  dropBallast(): Promise<boolean> {
    return rm(this.ballastPath).then(
      () => true,
      () => false,
    );
  }

  /** For a write of about `bytes` that changes nothing if it fails. Rejects with `FULL` if it finds no room. */
  async attempt<T>(bytes: number, write: () => Promise<T>): Promise<T> {
    try {
      return await this.attemptOnce(bytes, write);
    } catch (error) {
      if (isFull(error) && bytes < BALLAST_BYTES && (await this.dropBallast())) return this.attemptOnce(bytes, write);
      throw error;
    }
  }

  async attemptOnce<T>(bytes: number, write: () => Promise<T>): Promise<T> {
    try {
      return await write();
    } catch (error) {
      await this.measure().catch(() => {});
      if (!this.showsNoRoom(error, bytes)) throw error;
      const figures = `it needs about ${Math.max(bytes, WRITE_BYTES_MIN)} bytes, and has ${this.freeBytes}`;
      throw new MainzError('FULL', `the disk is full: ${figures} (${messageOf(error)})`, { cause: error });
    }
  }

  private showsNoRoom(error: unknown, bytes: number): boolean {
    const why = messageOf(error);
    // LMDB has only the C library's words, and reports a write that ran out of room half-way as an I/O error.
    return /no space|ENOSPC|quota|EDQUOT/i.test(why) || this.freeBytes < bytes + WRITE_BYTES_MIN;
  }
}
