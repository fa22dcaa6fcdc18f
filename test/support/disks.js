import { execFileSync } from 'node:child_process';
import { appendFileSync, renameSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { launch } from '../cli/command.js';
import { needs, temporaryDirectory } from './environment.js';

export const needsSlowDisk = () => needs({ programs: ['gcc'] });
export const needsSmallDisk = () => needs({ programs: ['unshare', 'nsenter', 'mount'], root: true });

const libraries = new Map();

/** Compiles a library for LD_PRELOAD, once for each test file, and returns its path. */
export function preloadLibrary(sourceUrl) {
  const source = fileURLToPath(sourceUrl);
  if (!libraries.has(source)) {
    const library = join(temporaryDirectory(), 'preload.so');
    execFileSync('gcc', ['-shared', '-fPIC', '-o', library, source, '-ldl']);
    libraries.set(source, library);
  }
  return libraries.get(source);
}

/** Governs every fsync and fdatasync of the processes that are started with its `env`. It starts out healthy. */
export class SlowDisk {
  #file = join(temporaryDirectory(), 'sync');

  constructor() {
    this.env = { LD_PRELOAD: preloadLibrary(new URL('slow-disk.c', import.meta.url)), SLOW_DISK_FILE: this.#file };
    this.heal();
  }

  #set(delayMs, errno) {
    writeFileSync(`${this.#file}.new`, `${delayMs} ${errno}`);
    renameSync(`${this.#file}.new`, this.#file);
  }

  slow(delayMs) {
    this.#set(delayMs, 0);
  }

  hang() {
    this.#set(2 ** 31 - 1, 0);
  }

  fail(errorName = 'EIO') {
    this.#set(0, constants.errno[errorName]);
  }

  /** Syncs that hang go on too. */
  heal() {
    this.#set(0, 0);
  }
}

/**
 * A tmpfs in a mount namespace of its own, which lasts until the test file ends. Programs that are started behind
 * `prefix` see it at `dataDir`, and the test sees it at `outsidePath`.
 */
export class SmallDisk {
  static async create(sizeBytes) {
    const dataDir = temporaryDirectory();
    const script = 'mount -t tmpfs -o size="$1",mode=700 none "$2" && echo mounted && exec cat';
    const words = ['--mount', '--propagation', 'private', 'sh', '-c', script, 'sh', `${sizeBytes}`, dataDir];
    const holder = launch('unshare', words, { input: null });
    await holder.printed(/mounted/);
    return new SmallDisk(dataDir, holder.child.pid);
  }

  constructor(dataDir, holderPid) {
    this.dataDir = dataDir;
    this.prefix = ['nsenter', `--mount=/proc/${holderPid}/ns/mnt`];
    this.outsidePath = `/proc/${holderPid}/root${dataDir}`;
  }

  get freeBytes() {
    const { bavail, bsize } = statfsSync(this.outsidePath);
    return bavail * bsize;
  }

  /** Takes the free room with a file named `filler`, as another program might. */
  fill(leftBytes = 0) {
    try {
      appendFileSync(join(this.outsidePath, 'filler'), Buffer.alloc(Math.max(0, this.freeBytes - leftBytes)));
    } catch (error) {
      if (error.code !== 'ENOSPC') throw error;
    }
  }

  removeFiller() {
    rmSync(join(this.outsidePath, 'filler'), { force: true });
  }

  resize(sizeBytes) {
    const [program, ...words] = this.prefix;
    execFileSync(program, [...words, 'mount', '-o', `remount,size=${sizeBytes}`, this.dataDir]);
  }
}
