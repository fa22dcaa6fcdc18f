import { constants } from 'node:fs';
import { MainzError } from '../../api/errors.js';
import { ffi, libc } from '../../net/libc.js';

export const TdbFlag = {
  clearIfFirst: 1,
  noSync: 64,
  seqnum: 128,
  disallowNesting: 1024,
  incompatibleHash: 2048,
  mutexLocking: 4096,
} as const;

const REPLACE = 1;
const NO_SUCH_RECORD = 8;

type Native = ((...parameters: unknown[]) => unknown) & { async(...parameters: unknown[]): void };
interface TdbData {
  pointer: unknown;
  size: number;
}

// A TDB_DATA is passed as its pointer and its size. That is the same to x86-64 and arm64, and three times as fast.
const KEY = 'const void *, size_t';
const PROTOTYPES = {
  open: 'void *tdb_open(const char *, int, int, int, int)',
  store: `int tdb_store(void *, ${KEY}, const void *, size_t, int)`,
  fetch: `TDB_DATA tdb_fetch(void *, ${KEY})`,
  firstkey: 'TDB_DATA tdb_firstkey(void *)',
  nextkey: `TDB_DATA tdb_nextkey(void *, ${KEY})`,
  errorstr: 'const char *tdb_errorstr(void *)',
  check: 'int tdb_check(void *, void *, void *)',
  set_max_dead: 'void tdb_set_max_dead(void *, int)',
  enable_seqnum: 'void tdb_enable_seqnum(void *)',
  increment_seqnum_nonblock: 'void tdb_increment_seqnum_nonblock(void *)',
  jenkins_hash: 'uint32_t tdb_jenkins_hash(TDB_DATA *)',
  runtime_check_for_robust_mutexes: 'bool tdb_runtime_check_for_robust_mutexes()',
};
const ON_KEY = [
  'delete',
  'chainlock',
  'chainlock_nonblock',
  'chainunlock',
  'chainlock_mark',
  'chainlock_unmark',
] as const;
// prettier-ignore
const ON_FILE = ['close', 'error', 'get_flags', 'lockall', 'lockall_read', 'lockall_mark', 'lockall_unmark', 'wipe_all', 'transaction_start', 'transaction_commit'] as const;

type Library = Record<
  keyof typeof PROTOTYPES | (typeof ON_KEY)[number] | (typeof ON_FILE)[number] | 'memcpy' | 'free',
  Native
>;
let loaded: Library | undefined;

function library(): Library {
  if (loaded !== undefined) return loaded;
  const { koffi } = ffi();
  if (process.platform !== 'linux' || !['x64', 'arm64'].includes(process.arch))
    throw new MainzError('UNAVAILABLE', 'Samba support needs Linux on x86-64 or arm64');
  let libtdb: ReturnType<typeof koffi.load>;
  try {
    libtdb = koffi.load('libtdb.so.1');
  } catch (cause) {
    throw new MainzError('UNAVAILABLE', 'libtdb.so.1 cannot be loaded; install libtdb1', { cause });
  }
  koffi.struct('TDB_DATA', { pointer: 'void *', size: 'size_t' });
  const prototypes = [
    ...Object.entries(PROTOTYPES),
    ...ON_KEY.map((name) => [name, `int tdb_${name}(void *, ${KEY})`]),
    ...ON_FILE.map((name) => [name, `int tdb_${name}(void *)`]),
  ];
  const functions = Object.fromEntries(prototypes.map(([name, prototype]) => [name, libtdb.func(prototype)]));
  loaded = {
    ...functions,
    memcpy: libc('void memcpy(void *, const void *, size_t)'),
    free: libc('void free(void *)'),
  } as Library;
  return loaded;
}

/** It forks and sets a handler for SIGCHLD, so it is called once, before there is another thread or a child. */
export function hasRobustMutexes(): boolean {
  return library().runtime_check_for_robust_mutexes() === true;
}

export function databaseIdOf(name: string): number {
  const bytes = Buffer.from(`${name}\0`);
  return library().jenkins_hash({ pointer: bytes, size: bytes.length }) as number;
}

/** An open TDB file. A process may have one handle for each file, and one thread may use it. */
export class Tdb {
  private readonly lib = library();
  private readonly handle: unknown;

  constructor(
    readonly path: string,
    flags: number,
    /** Undefined opens only a file that exists. */
    hashSize?: number,
  ) {
    this.handle = this.lib.open(
      path,
      hashSize ?? 0,
      flags,
      constants.O_RDWR | (hashSize === undefined ? 0 : constants.O_CREAT),
      0o600,
    );
    if (!this.handle) throw new Error(`${path} cannot be opened as a TDB file (errno ${ffi().koffi.errno()})`);
  }

  private failure(what: string): Error {
    return new Error(`${this.path}: ${what} failed: ${String(this.lib.errorstr(this.handle))}`);
  }

  /** For calls whose failure is an error. */
  run(name: Exclude<(typeof ON_FILE)[number], 'error' | 'get_flags' | 'close'>): void {
    if (this.lib[name](this.handle) !== 0) throw this.failure(name);
  }

  onChain(name: Exclude<(typeof ON_KEY)[number], 'delete' | 'chainlock_nonblock'>, key: Uint8Array): void {
    if (this.lib[name](this.handle, key, key.length) !== 0) throw this.failure(name);
  }

  tryLockChain(key: Uint8Array): boolean {
    return this.lib.chainlock_nonblock(this.handle, key, key.length) === 0;
  }

  /** On a thread of the pool, which then holds the lock until the process ends. */
  lockAllForGood(): Promise<void> {
    return new Promise((resolve, reject) => {
      this.lib.lockall.async(this.handle, (error: unknown, result: number) =>
        error || result !== 0 ? reject(this.failure('lockall')) : resolve(),
      );
    });
  }

  get flags(): number {
    return this.lib.get_flags(this.handle) as number;
  }

  enableSeqnum(): void {
    this.lib.enable_seqnum(this.handle);
  }

  raiseSeqnum(): void {
    this.lib.increment_seqnum_nonblock(this.handle);
  }

  setMaxDead(count: number): void {
    this.lib.set_max_dead(this.handle, count);
  }

  isSound(): boolean {
    return this.lib.check(this.handle, null, null) === 0;
  }

  private take(data: unknown, bufferFor: (size: number) => Buffer): Buffer | undefined {
    const { pointer, size } = data as TdbData;
    if (!pointer) return undefined;
    const bytes = bufferFor(Number(size));
    if (bytes.length > 0) this.lib.memcpy(bytes, pointer, bytes.length);
    this.lib.free(pointer);
    return bytes;
  }

  fetch(key: Uint8Array, bufferFor: (size: number) => Buffer = Buffer.allocUnsafe): Buffer | undefined {
    const stored = this.take(this.lib.fetch(this.handle, key, key.length), bufferFor);
    if (stored === undefined && this.lib.error(this.handle) !== NO_SUCH_RECORD) throw this.failure('fetch');
    return stored;
  }

  store(key: Uint8Array, stored: Uint8Array): void {
    if (this.lib.store(this.handle, key, key.length, stored, stored.length, REPLACE) !== 0) throw this.failure('store');
  }

  delete(key: Uint8Array): void {
    if (this.lib.delete(this.handle, key, key.length) !== 0 && this.lib.error(this.handle) !== NO_SUCH_RECORD)
      throw this.failure('delete');
  }

  /** The caller holds the lock on all records. */
  *keys(): Generator<Buffer> {
    let key = this.take(this.lib.firstkey(this.handle), Buffer.allocUnsafe);
    for (; key !== undefined; key = this.take(this.lib.nextkey(this.handle, key, key.length), Buffer.allocUnsafe))
      yield key;
  }

  close(): void {
    this.lib.close(this.handle);
  }
}
