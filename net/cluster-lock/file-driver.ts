import { constants } from 'node:fs';
import { type FileHandle, open, stat } from 'node:fs/promises';
import { constants as system } from 'node:os';
import { MainzError, messageOf } from '../../api/errors.js';
import { ffi, libc } from '../libc.js';
import type { Acquisition, LockDriver } from './polled-lock.js';

// A lock of the open file, not of the process, so it also tells apart two nodes in one process. It conflicts with
// the classic kind that ctdbd takes.
const F_OFD_SETLK = 37;
const F_WRLCK = 1;
const { EACCES, EAGAIN } = system.errno;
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
      throw new MainzError('INVALID', `clusterLock ${path} cannot be used: ${messageOf(named(error))}`);
    } finally {
      await driver.release();
    }
    return driver;
  }

  private async openFile(): Promise<FileHandle> {
    this.file = await open(this.description, constants.O_RDWR | constants.O_CREAT, 0o600);
    return this.file;
  }

  async acquire(): Promise<Acquisition | undefined> {
    let acquisition: Acquisition | undefined;
    try {
      const file = await this.openFile();
      if (!(await lockFirstByte(file.fd))) return undefined;
      const whyLost = await this.confirm();
      if (whyLost !== undefined) throw new Error(whyLost);
      acquisition = { generation: await readGeneration(file), delayMs: this.validityMs };
      return acquisition;
    } catch (error) {
      throw named(error);
    } finally {
      if (acquisition === undefined) await this.release();
    }
  }

  /** Another node can lock a file that has replaced this one. On NFS, a lock that the server has dropped fails a read. */
  async confirm(): Promise<string | undefined> {
    const file = this.file as FileHandle;
    try {
      const [atPath, held] = await Promise.all([stat(this.description, { bigint: true }), file.stat({ bigint: true })]);
      await file.read(Buffer.alloc(1), 0, 1, 0);
      return atPath.ino === held.ino && atPath.dev === held.dev ? undefined : 'another file has taken its place';
    } catch (error) {
      return messageOf(named(error));
    }
  }

  async record(generation: number): Promise<void> {
    const file = this.file as FileHandle;
    try {
      await file.write(`mainz lock 1 generation ${String(generation).padStart(10, '0')}\n`, 0);
      await file.datasync();
    } catch (error) {
      throw named(error);
    }
  }

  async release(): Promise<void> {
    const { file } = this;
    this.file = undefined;
    // The descriptor is gone even if this fails, and its error would hide the one that led here.
    await file?.close().catch(() => {});
  }
}

/** False only if another has the lock. */
function lockFirstByte(descriptor: number): Promise<boolean> {
  // struct flock: type, whence, start, length, pid.
  const request = Buffer.alloc(32);
  request.writeInt16LE(F_WRLCK, 0);
  request.writeBigInt64LE(1n, 16);
  const fcntl = libc('int fcntl(int, int, void *)') as unknown as AsyncNative;
  return new Promise((resolve, reject) => {
    fcntl.async(descriptor, F_OFD_SETLK, request, (error, result) => {
      // koffi carries it over from the thread that made the call.
      const errno = ffi().koffi.errno();
      if (error) reject(error);
      else if (result === 0) resolve(true);
      else if (errno === EAGAIN || errno === EACCES) resolve(false);
      else reject(new Error(`locking it failed with ${describeErrno(errno)}`));
    });
  });
}

function describeErrno(errno: number): string {
  const name = Object.entries(system.errno).find(([, value]) => value === errno)?.[0] ?? `errno ${errno}`;
  return name === 'ENOLCK' ? `${name}: its file system grants no locks, or its lock service is down` : name;
}

/** Node.js has no name for some errors of network file systems, such as ESTALE. */
function named(error: unknown): Error {
  const { errno, code, syscall } = error as NodeJS.ErrnoException;
  if (errno === undefined || (code !== undefined && code in system.errno)) return error as Error;
  return new Error(`${syscall} failed with ${describeErrno(-errno)}`, { cause: error });
}

async function readGeneration(file: FileHandle): Promise<number> {
  const { buffer, bytesRead } = await file.read(Buffer.alloc(64), 0, 64, 0);
  const text = buffer.toString('latin1', 0, bytesRead);
  if (text.trim() === '') return 0;
  const match = CONTENT.exec(text);
  if (match === null) throw new Error('it has other content, which mainz would overwrite');
  return Number(match[1]);
}
