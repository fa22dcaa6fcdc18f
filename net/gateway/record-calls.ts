import type { Eventually, Grant, RecordBackend } from '../../api/backend.js';
import { MainzError } from '../../api/errors.js';
import { KEY_BYTES_MAX } from '../../api/limits.js';
import { type Frame, MalformedFrameError, NO_VALUE } from '../../engine/wire/frame.js';
import { LeasedLocks, release } from './leased-locks.js';
import { Answer, Ask, AskFlag, NO_ID, NO_TIMEOUT } from './protocol.js';
import type { Replies } from './replies.js';
import { Waits } from './waits.js';

/** Held locks and unanswered requests together. Ending them all must not stall the shard for long. */
const OPEN_MAX = 50_000;
/** The values of puts that wait for their lock. Past this, a put is deferred at once. */
const PARKED_BYTES_MAX = 32 * 1024 * 1024;
const WRITING_BYTES_MAX = 256 * 1024 * 1024;
/** What a write that is under way is taken to cost beside its value. */
const WRITE_OVERHEAD_BYTES = 1024;

interface ParkedPut {
  value: Uint8Array | undefined;
  wasSwept: boolean;
}

/** One client's calls on records. Those that the backend serves at once are answered without a promise. */
export class RecordCalls {
  private readonly locks: LeasedLocks;
  private readonly waits = new Waits();
  private readonly parked = new Map<number, ParkedPut>();
  private parkedBytes = 0;
  private writingBytes = 0;
  private isOpen = true;

  constructor(private readonly replies: Replies) {
    this.locks = new LeasedLocks(replies);
  }

  get holdsLocks(): boolean {
    return this.locks.size > 0;
  }

  /** A lock, a fetch or a put. */
  start(database: RecordBackend, frame: Frame): void {
    const { type, a: id, c: leaseMs } = frame;
    this.check(frame);
    if (this.locks.size + this.waits.size >= OPEN_MAX) {
      const message = `a connection may have ${OPEN_MAX} locks and waiting requests`;
      return this.replies.failed(id, new MainzError('FULL', message));
    }
    if (type !== Ask.put && this.replies.isCongested) return this.replies.notice(Answer.again, id);
    const options = this.waits.optionsFor(frame);
    const key = frame.key.view();
    let result: Eventually<Grant | Uint8Array | undefined>;
    try {
      result = type === Ask.fetch ? database.fetch(key, options) : database.lock(key, options);
    } catch (error) {
      return this.replies.refused(id, error);
    }
    if (result instanceof Promise) {
      this.waits.add(id, options);
      if (type === Ask.put) this.park(id, frame);
      this.finishLater(type, id, leaseMs, result);
    } else if (type === Ask.fetch) this.replies.done(id, result as Uint8Array | undefined);
    else if (type === Ask.put) this.apply(id, result as Grant, AskFlag.store | AskFlag.unlock, valueOf(frame));
    else this.grant(id, result as Grant, leaseMs, (result as Grant).value);
  }

  write(frame: Frame): void {
    const { a: id, b: lockId, flags } = frame;
    if ((flags & (AskFlag.store | AskFlag.unlock)) === 0) throw new MalformedFrameError('a write that does nothing');
    const grant = this.locks.get(lockId);
    if (grant === undefined) {
      return this.replies.failed(id, new MainzError('LOCK_LOST', 'the lock was lost before this call arrived'));
    }
    if ((flags & AskFlag.unlock) !== 0) this.locks.forget(lockId);
    this.apply(id, grant, flags, valueOf(frame));
  }

  cancel(id: number): void {
    this.waits.cancel(id);
  }

  sweep(nowMs: number): void {
    this.locks.sweep(nowMs);
    for (const [id, put] of this.parked) {
      if (!put.wasSwept) put.wasSwept = true;
      else this.defer(id);
    }
  }

  close(): void {
    this.isOpen = false;
    this.waits.cancelAll();
    this.locks.releaseAll();
  }

  private check({ type, a: id, b: timeoutMs, c: leaseMs, key }: Frame): void {
    if (key.length > KEY_BYTES_MAX) throw new MalformedFrameError(`a key of ${key.length} bytes`);
    if (timeoutMs < NO_TIMEOUT || (type !== Ask.fetch && leaseMs < 1)) throw new MalformedFrameError('a bad duration');
    if (id === NO_ID || this.waits.has(id) || this.locks.get(id) !== undefined) {
      throw new MalformedFrameError('an id that is in use');
    }
  }

  private finishLater(type: number, id: number, leaseMs: number, pending: Promise<unknown>): void {
    pending.then(
      (result) => {
        this.waits.remove(id);
        if (type !== Ask.fetch) this.lockArrived(type, id, leaseMs, result as Grant);
        else if (this.replies.isCongested) this.replies.notice(Answer.again, id);
        else this.replies.done(id, result as Uint8Array | undefined);
      },
      (error: unknown) => {
        this.waits.remove(id);
        this.unpark(id);
        this.replies.refused(id, error);
      },
    );
  }

  private lockArrived(type: number, id: number, leaseMs: number, grant: Grant): void {
    const put = this.unpark(id);
    if (!this.isOpen) release(grant);
    else if (grant.lost !== undefined) this.replies.notice(Answer.again, id);
    else if (put !== undefined) this.apply(id, grant, AskFlag.store | AskFlag.unlock, put.value);
    else if (type === Ask.put) this.grant(id, grant, leaseMs, undefined);
    else if (!this.replies.isCongested) this.grant(id, grant, leaseMs, grant.value);
    else {
      release(grant);
      this.replies.notice(Answer.again, id);
    }
  }

  private grant(id: number, grant: Grant, leaseMs: number, value: Uint8Array | undefined): void {
    this.locks.add(id, grant, leaseMs);
    this.replies.granted(id, grant, value);
  }

  private park(id: number, frame: Frame): void {
    const bytes = Math.max(0, frame.value.length);
    if (this.parkedBytes + bytes > PARKED_BYTES_MAX) return this.replies.notice(Answer.deferred, id);
    this.parkedBytes += bytes;
    this.parked.set(id, { value: frame.value.toBytes(), wasSwept: false });
  }

  private unpark(id: number): ParkedPut | undefined {
    const put = this.parked.get(id);
    this.parked.delete(id);
    this.parkedBytes -= put?.value?.length ?? 0;
    return put;
  }

  /** Once the client knows that this gateway will not apply the put, it can take it to another one if this one dies. */
  private defer(id: number): void {
    this.unpark(id);
    this.replies.notice(Answer.deferred, id);
  }

  private apply(id: number, grant: Grant, flags: number, value: Uint8Array | undefined): void {
    const stores = (flags & AskFlag.store) !== 0;
    const unlocks = (flags & AskFlag.unlock) !== 0;
    if (stores && this.writingBytes > WRITING_BYTES_MAX) {
      if (unlocks) release(grant);
      return this.replies.failed(id, new MainzError('FULL', 'the connection has too many stores under way'));
    }
    let pending: Eventually<undefined>;
    try {
      pending = stores ? grant.write(value, unlocks) : grant.unlock();
    } catch (error) {
      return this.replies.failed(id, error);
    }
    if (pending === undefined) this.replies.done(id);
    else this.awaitWrite(id, pending, WRITE_OVERHEAD_BYTES + (value?.length ?? 0));
  }

  private awaitWrite(id: number, pending: Promise<undefined>, bytes: number): void {
    this.writingBytes += bytes;
    pending.then(
      () => {
        this.writingBytes -= bytes;
        this.replies.done(id);
      },
      (error: unknown) => {
        this.writingBytes -= bytes;
        this.replies.failed(id, error);
      },
    );
  }
}

function valueOf({ value }: Frame): Uint8Array | undefined {
  return value.length === NO_VALUE ? undefined : value.view();
}
