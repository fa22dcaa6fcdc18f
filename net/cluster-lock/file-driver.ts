import { constants } from 'node:fs';
import { type FileHandle, open, stat } from 'node:fs/promises';
import { MainzError, messageOf } from '../../api/errors.js';
import { libc } from '../libc.js';
import type { LockDriver } from './polled-lock.js';

// A lock of the open file, not of the process, so it also tells apart two nodes in one process. It conflicts with
// the classic kind that ctdbd takes.
const F_OFD_SETLK = 37;
const F_WRLCK = 1;
/** The file's whole content. The first number is its format. */
const CONTENT = /^mainz lock 1 generation (\d{10})\n$/;

type AsyncNative = { async(...parameters: [...unknown[], (error: unknown, result: number) => void]): void };

/** A write lock on byte 0 of a file. Every call runs off the thread, since a shared file system may hang. */
export class FileDriver implements LockDriver {
  readonly kind = 'a lock file';
  private file: FileHandle | undefined = undefined;

  private constructor(
    readonly description: string,
    readonly validityMs: number,
  ) {}

  static async open(path: string, leaseMs: number): Promise<FileDriver> {
    if (process.platform !== 'linux') throw new MainzError('INVALID', 'clusterLock: a lock file needs Linux');
    const driver = new FileDriver(path, leaseMs);
    try {
      await readGeneration(await driver.openFile());
    } catch (error) {
      throw new MainzError('INVALID', `clusterLock ${path} cannot be used: ${messageOf(error)}`);
    } finally {
      await driver.release();
    }
    return driver;
  }

  private async openFile(): Promise<FileHandle> {
    return (this.file = await open(this.description, constants.O_RDWR | constants.O_CREAT, 0o600));
  }

  async acquire(): Promise<number | undefined> {
    let generation: number | undefined;
    try {
      const file = await this.openFile();
      if ((await lockFirstByte(file.fd)) && (await this.confirm())) generation = await readGeneration(file);
    } finally {
      if (generation === undefined) await this.release();
    }
    return generation;
  }

  /** Another node can lock a file that has replaced this one. On NFS, a lock that the server has dropped fails a read. */
  async confirm(): Promise<boolean> {
    const file = this.file as FileHandle;
    try {
      const [named, held] = await Promise.all([stat(this.description, { bigint: true }), file.stat({ bigint: true })]);
      await file.read(Buffer.alloc(1), 0, 1, 0);
      return named.ino === held.ino && named.dev === held.dev;
    } catch {
      return false;
    }
  }

  async record(generation: number): Promise<void> {
    const file = this.file as FileHandle;
    await file.write(`mainz lock 1 generation ${String(generation).padStart(10, '0')}\n`, 0);
    await file.datasync();
  }

  async release(): Promise<void> {
    const { file } = this;
    this.file = undefined;
    await file?.close();
  }
}

function lockFirstByte(descriptor: number): Promise<boolean> {
  // struct flock: type, whence, start, length, pid.
  const request = Buffer.alloc(32);
  request.writeInt16LE(F_WRLCK, 0);
  request.writeBigInt64LE(1n, 16);
  const fcntl = libc('int fcntl(int, int, void *)') as unknown as AsyncNative;
  return new Promise((resolve, reject) => {
    fcntl.async(descriptor, F_OFD_SETLK, request, (error, result) => (error ? reject(error) : resolve(result === 0)));
  });
}

async function readGeneration(file: FileHandle): Promise<number> {
  const { buffer, bytesRead } = await file.read(Buffer.alloc(64), 0, 64, 0);
  const text = buffer.toString('latin1', 0, bytesRead);
  if (text.trim() === '') return 0;
  const match = CONTENT.exec(text);
  if (match === null) throw new Error('it has other content, which mainz would overwrite');
  return Number(match[1]);
}
