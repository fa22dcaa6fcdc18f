import type { Cursor } from '../../api/embedded-types.js';
import { MainzError } from '../../api/errors.js';
import { keyBytes, valueBytes } from '../../api/input.js';
import { KEY_BYTES_MAX, VALUE_BYTES_MAX } from '../../api/limits.js';
import { fenceOf } from '../../api/locked-record.js';
import type { DatabaseId } from '../../engine/store/key.js';
import { isViewable, NO_VALUE } from '../../engine/wire/frame.js';
import { HeldLock } from './held-lock.js';
import { SessionAskFlag } from '../threads/session-frames.js';
import type { Session } from './session.js';

/** A view costs an allocation, which an array that is used once would not repay. */
const REPEATS_BEFORE_VIEW = 16;
/** Above this, a native copy beats a loop. */
const VIEWED_BYTES_MAX = 512;
const NO_BUFFER = new Uint8Array(0);
const NO_LONGS = new BigInt64Array(0);

/** Booleans are compared with `true` on the fast path, since V8 would otherwise test them for every falsy value. */
export class SessionCursor implements Cursor {
  readonly #session: Session;
  readonly #database: DatabaseId;
  readonly #lock: HeldLock;
  /** From a successful `tryLock` until the caller has unlocked, or has been told of the loss. */
  #locked = false;
  /** The array that the caller reads into again and again, and the same bytes in 64-bit words. */
  #buffer: Uint8Array = NO_BUFFER;
  #longs: BigInt64Array = NO_LONGS;
  #lastTarget: Uint8Array | undefined = undefined;
  #repeats = 0;

  constructor(session: Session, database: DatabaseId) {
    this.#session = session;
    this.#database = database;
    this.#lock = new HeldLock(session, session.channels[0]);
  }

  tryLock(key: Uint8Array): boolean {
    if (this.#locked === true) throw new MainzError('INVALID', 'the cursor holds a lock already');
    const session = this.#session;
    const channel = session.select(this.#database, isBytes(key, KEY_BYTES_MAX) ? key : keyBytes(key));
    const lockEpoch = session.lease.lockEpoch;
    const slot = session.tryLock(channel);
    if (slot === 0) return false;
    this.#lock.take(channel, slot, lockEpoch);
    session.track(this.#lock, 0);
    this.#locked = true;
    return true;
  }

  get valueLength(): number {
    const lock = this.#held();
    return lock.channel.table.valueLength(lock.slot);
  }

  get fence(): bigint {
    const lock = this.#held();
    return fenceOf(lock.fenceGeneration, lock.fenceCount);
  }

  read(target: Uint8Array): number {
    const lock = this.#lock;
    if (target !== this.#buffer || this.#locked !== true || lock.lost !== undefined) return this.#read(target);
    const length = lock.channel.table.tryCopyLongs(lock.slot, this.#longs);
    return length < 0 ? this.#read(target) : length;
  }

  #read(target: Uint8Array): number {
    const { channel, slot } = this.#held();
    const length = channel.table.valueLength(slot);
    if (!(target instanceof Uint8Array) || target.length < length) {
      throw new MainzError('INVALID', `the target must be a Uint8Array with room for ${length} bytes`);
    }
    if (length !== NO_VALUE) channel.table.copyValue(slot, length, target);
    this.#repeats = target === this.#lastTarget ? (this.#repeats + 1) & 0xffff : 0;
    this.#lastTarget = target;
    if (this.#repeats === REPEATS_BEFORE_VIEW) this.#view(target);
    return length;
  }

  #view(target: Uint8Array): void {
    if (target.length > VIEWED_BYTES_MAX || target.length % 8 !== 0 || !isViewable(target, 8)) return;
    this.#buffer = target;
    this.#longs = new BigInt64Array(target.buffer, target.byteOffset, target.length / 8);
  }

  store(source: Uint8Array, length?: number): void {
    this.#store(SessionAskFlag.store, source, length);
  }

  storeUnlock(source: Uint8Array, length?: number): void {
    const isUsual = source === this.#buffer && length === undefined && this.#locked === true;
    if (isUsual && this.#lock.tryStoreUnlock(this.#longs) === true) this.#locked = false;
    else this.#store(SessionAskFlag.store | SessionAskFlag.unlock, source, length);
  }

  unlock(): void {
    if (this.#locked) this.#act(SessionAskFlag.unlock, undefined, NO_VALUE);
  }

  #store(flags: number, source: Uint8Array, length: number | undefined): void {
    this.#held();
    if (length === undefined && isBytes(source, VALUE_BYTES_MAX)) return this.#act(flags, source, source.length);
    try {
      if (length === undefined) {
        source = valueBytes(source);
        length = source.length;
      }
      if (!(source instanceof Uint8Array) || !Number.isInteger(length) || length < 0 || length > source.length) {
        throw new MainzError('INVALID', 'the source must be a Uint8Array, and the length must lie within it');
      }
      if (length > VALUE_BYTES_MAX) valueBytes(source.subarray(0, length));
    } catch (error) {
      if ((flags & SessionAskFlag.unlock) !== 0) this.unlock();
      throw error;
    }
    this.#act(flags, source, length);
  }

  #held(): HeldLock {
    const lock = this.#lock;
    if (this.#locked && lock.lost === undefined) return lock;
    const error = this.#locked ? lock.lost : new MainzError('LOCK_LOST', 'the cursor holds no lock');
    this.#locked = false;
    throw error;
  }

  #act(flags: number, value: Uint8Array | undefined, length: number): void {
    this.#locked = false;
    if (!this.#lock.tryAct(flags, value, length)) return this.#actThroughShard(flags, value, length);
    this.#locked = (flags & SessionAskFlag.unlock) === 0;
  }

  #actThroughShard(flags: number, value: Uint8Array | undefined, length: number): void {
    const outcome: { done: boolean; error?: unknown } = { done: false };
    const end = (error?: unknown): void => {
      Object.assign(outcome, { done: true, error });
    };
    this.#lock.askShard(flags, value, length, end, end);
    this.#session.pumpUntil(() => outcome.done);
    this.#locked = this.#lock.slot !== 0;
    if (outcome.error !== undefined) throw outcome.error;
  }
}

function isBytes(input: unknown, lengthMax: number): boolean {
  return input instanceof Uint8Array && input.length <= lengthMax;
}
