import type { Grant, RecordBackend } from './backend.js';
import { FunctionRefusal } from './error-traits.js';
import { MainzError } from './errors.js';
import { checkOptions, keyBytes, lentKeyBytes, lentValueBytes, valueBytes } from './input.js';
import { RecordHandle } from './locked-record.js';
import { Deadline, detached, RecordNotices } from './notices.js';
import {
  CallMode,
  type Field,
  nameOf,
  NOTHING,
  Operation,
  packFields,
  RecordNotice,
  textField,
  Topic,
  unpackFields,
} from './operations.js';
import type { AppendOptions, Bytes, Database, LockedRecord, LockOptions, WaitOptions } from './types.js';

const FUNCTION_NAME_CHARACTERS_MAX = 255;
const READ_AHEAD_MAX = 128;
const READ_AHEAD_BYTES = 4 * 1024 * 1024;
/** The last call before a timeout gets this long, since one that is cut short leaves its outcome open. */
const APPEND_MS_MIN = 100;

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
      const grant = this.#backend.lock(lentKeyBytes(key), checkOptions(options));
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
    const deadline = new Deadline(timeoutMs);
    const names = keys.map((key: Bytes) => nameOf(keyBytes(key)));
    const held = new Map<string, LockedRecord>();
    let result: T;
    try {
      // Every caller takes its keys in the same order, so no two can wait for each other.
      for (const name of [...new Set(names)].sort()) {
        held.set(
          name,
          await this.fetchLocked(Buffer.from(name, 'latin1'), { timeoutMs: deadline.leftMs, leaseMs, signal }),
        );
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
    return this.#backend.fetch(lentKeyBytes(key), checkOptions(options));
  }

  async store(key: Bytes, value: Bytes, options?: WaitOptions): Promise<void> {
    return this.#backend.put(lentKeyBytes(key), lentValueBytes(value), checkOptions(options));
  }

  async delete(key: Bytes, options?: WaitOptions): Promise<void> {
    return this.#backend.put(keyBytes(key), undefined, checkOptions(options));
  }

  async #call(mode: number, key: Bytes, name: string, data: Bytes, options?: WaitOptions): Promise<Field> {
    if (typeof name !== 'string' || name.length > FUNCTION_NAME_CHARACTERS_MAX) {
      throw new MainzError(
        'INVALID',
        `a function's name is a string of up to ${FUNCTION_NAME_CHARACTERS_MAX} characters`,
      );
    }
    const request = packFields([Uint8Array.of(mode), textField(name), valueBytes(data)]);
    return this.#backend.perform(Operation.call, keyBytes(key), request, checkOptions(options));
  }

  call(key: Bytes, name: string, argument: Bytes = '', options?: WaitOptions): Promise<Uint8Array | undefined> {
    return this.#call(CallMode.call, key, name, argument, options);
  }

  async removeAndTrigger(key: Bytes, name: string, data: Bytes, options?: WaitOptions): Promise<void> {
    await this.#call(CallMode.removeAndTrigger, key, name, data, options);
  }

  async conditionalAppend(key: Bytes, name: string, data: Bytes, options?: AppendOptions): Promise<void> {
    if (options?.wait !== true) {
      await this.#call(CallMode.conditionalAppend, key, name, data, options);
      return;
    }
    const { timeoutMs, signal } = checkOptions(options);
    const [keyCopy, dataCopy] = [new Uint8Array(keyBytes(key)), new Uint8Array(valueBytes(data))];
    const deadline = new Deadline(timeoutMs);
    let notices: RecordNotices | undefined;
    try {
      for (;;) {
        try {
          const { leftMs } = deadline;
          const limits = { timeoutMs: leftMs === undefined ? undefined : Math.max(leftMs, APPEND_MS_MIN), signal };
          await this.#call(CallMode.conditionalAppend, keyCopy, name, dataCopy, limits);
          return;
        } catch (error) {
          if (!(error instanceof FunctionRefusal)) throw error;
        }
        deadline.check('a trigger');
        const mask = RecordNotice.triggered | RecordNotice.cutOff;
        const limits = { timeoutMs: deadline.leftMs, signal };
        if (notices === undefined) notices = await RecordNotices.open(this.#backend, keyCopy, mask, limits);
        else await notices.next(limits.timeoutMs, signal);
      }
    } finally {
      notices?.close();
    }
  }

  async onTrigger(key: Bytes, listener: () => unknown): Promise<() => void> {
    const deliver = detached(listener);
    const notice = (bits: number): unknown => (bits & RecordNotice.triggered) !== 0 && deliver();
    return this.#backend.subscribe(Topic.record, keyBytes(key), { notice });
  }

  async *watch(key: Bytes, options?: Pick<WaitOptions, 'signal'>): AsyncGenerator<Field, void> {
    const { signal } = checkOptions(options);
    const keyCopy = new Uint8Array(keyBytes(key));
    const notices = await RecordNotices.open(this.#backend, keyCopy, RecordNotice.changed, { signal });
    try {
      for (let last: string | undefined | null = null; ; await notices.next(undefined, signal)) {
        const value = await this.#backend.perform(Operation.peek, keyCopy, NOTHING, { signal });
        const seen: string | undefined = value && nameOf(value);
        if (seen !== last) yield value;
        last = seen;
      }
    } finally {
      notices.close();
    }
  }

  /** The next keys are fetched only as the caller takes records. */
  async *traverse(options?: WaitOptions): AsyncGenerator<[Uint8Array, Uint8Array], void> {
    const checked = checkOptions(options);
    const peek = async (key: Uint8Array): Promise<Field> =>
      this.#backend.perform(Operation.peek, key, NOTHING, checked);
    let window = 4;
    for (let cursor: Field = NOTHING; cursor !== undefined;) {
      checked.signal?.throwIfAborted();
      const [next, ...keys] = unpackFields(await this.#backend.perform(Operation.list, NOTHING, cursor, checked));
      cursor = next;
      while (keys.length > 0) {
        const batch = keys.splice(0, window) as Uint8Array[];
        const values = await Promise.all(batch.map(peek));
        const byteCount = values.reduce((sum, value) => sum + (value?.length ?? 0), 0);
        window = byteCount > READ_AHEAD_BYTES ? Math.ceil(window / 4) : Math.min(READ_AHEAD_MAX, window * 2);
        for (const [i, value] of values.entries()) if (value !== undefined) yield [new Uint8Array(batch[i]), value];
      }
    }
  }
}

function toHandle(grant: Grant): LockedRecord {
  return new RecordHandle(grant);
}

function checkBody(body: unknown): void {
  if (typeof body !== 'function') throw new MainzError('INVALID', 'the body to run under the lock must be a function');
}
