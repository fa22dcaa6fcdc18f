import type { Grant, RecordBackend } from './backend.js';
import { MainzError } from './errors.js';
import { checkOptions, keyBytes, valueBytes } from './input.js';
import { RecordHandle } from './locked-record.js';
import type { Bytes, Database, LockedRecord, LockOptions, WaitOptions } from './types.js';

/** The public face of a database. It checks input and leaves the work to a backend. */
export class RecordDatabase implements Database {
  readonly #backend: RecordBackend;

  constructor(
    readonly name: string,
    backend: RecordBackend,
  ) {
    this.#backend = backend;
  }

  fetchLocked(key: Bytes, options?: LockOptions): Promise<LockedRecord> {
    try {
      const grant = this.#backend.lock(keyBytes(key), checkOptions(options));
      return grant instanceof Promise ? grant.then(toHandle) : Promise.resolve(toHandle(grant));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  async withLock<T>(key: Bytes, body: (record: LockedRecord) => T | Promise<T>, options?: LockOptions): Promise<T> {
    checkBody(body);
    const record = await this.fetchLocked(key, options);
    let result: T;
    try {
      result = await body(record);
    } catch (error) {
      await Promise.allSettled([record.unlock()]);
      throw error;
    }
    await record[Symbol.asyncDispose]();
    return result;
  }

  async withLocks<T>(
    keys: readonly Bytes[],
    body: (records: LockedRecord[]) => T | Promise<T>,
    options?: LockOptions,
  ): Promise<T> {
    if (!Array.isArray(keys)) throw new MainzError('INVALID', 'withLocks takes an array of keys');
    checkBody(body);
    const { timeoutMs, leaseMs, signal } = checkOptions(options);
    const endsAtMs = performance.now() + (timeoutMs ?? 0);
    const names = keys.map((key: Bytes) => Buffer.from(keyBytes(key)).toString('latin1'));
    const held = new Map<string, LockedRecord>();
    let result: T;
    try {
      // Every caller takes its keys in the same order, so no two can wait for each other.
      for (const name of [...new Set(names)].sort()) {
        const leftMs = timeoutMs ? Math.max(1, endsAtMs - performance.now()) : timeoutMs;
        held.set(name, await this.fetchLocked(Buffer.from(name, 'latin1'), { timeoutMs: leftMs, leaseMs, signal }));
      }
      for (const record of held.values()) record.signal.throwIfAborted();
      result = await body(names.map((name) => held.get(name) as LockedRecord));
    } catch (error) {
      await Promise.allSettled([...held.values()].map((record) => record.unlock()));
      throw error;
    }
    const unlocks = await Promise.allSettled([...held.values()].map((record) => record[Symbol.asyncDispose]()));
    for (const unlock of unlocks) if (unlock.status === 'rejected') throw unlock.reason;
    return result;
  }

  async fetch(key: Bytes, options?: WaitOptions): Promise<Uint8Array | undefined> {
    return this.#backend.fetch(keyBytes(key), checkOptions(options));
  }

  async store(key: Bytes, value: Bytes, options?: WaitOptions): Promise<void> {
    return this.#backend.put(keyBytes(key), valueBytes(value), checkOptions(options));
  }

  async delete(key: Bytes, options?: WaitOptions): Promise<void> {
    return this.#backend.put(keyBytes(key), undefined, checkOptions(options));
  }
}

function toHandle(grant: Grant): LockedRecord {
  return new RecordHandle(grant);
}

function checkBody(body: unknown): void {
  if (typeof body !== 'function') throw new MainzError('INVALID', 'the body to run under the lock must be a function');
}
