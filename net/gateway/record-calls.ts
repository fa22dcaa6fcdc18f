import type { Eventually, Grant, RecordBackend } from '../../api/backend.js';
import { droppedResult, MainzError, RECALLED } from '../../api/errors.js';
import { KEPT_RESULT_BYTES_MAX, KEY_BYTES_MAX, VALUE_BYTES_MAX } from '../../api/limits.js';
import { type Field, Operation, specOf } from '../../api/operations.js';
import { HoldAt } from '../../api/replication.js';
import { type Frame, MalformedFrameError, NO_VALUE } from '../../engine/wire/frame.js';
import { LeasedLocks, release } from './leased-locks.js';
import { LentBytes } from './lent-bytes.js';
import { claimsFor, QuotaUse, type ShardLimits } from './limits.js';
import { Answer, Ask, AskFlag, NO_ID, NO_TIMEOUT } from '../protocol/frames.js';
import { argumentOf, operationOf } from '../protocol/operation-encoding.js';
import type { Replies } from './replies.js';
import { ResultWindow } from './result-window.js';
import { isDelete, Waits } from './waits.js';

/** Held locks and unanswered requests together. Ending them all must not stall the shard for long. */
const OPEN_MAX = 50_000;
const CALL_BYTES_MAX = 128 * 1024 * 1024;
const TOO_MANY_CALLS = new MainzError('FULL', 'the connection has too many calls under way');
const TOO_MANY_OPEN = new MainzError('FULL', `a connection may have ${OPEN_MAX} locks and waiting requests`);
/** What a write that is under way is taken to cost beside its value. */
const WRITE_OVERHEAD_BYTES = 1024;

/** A read stalls only when its node or disk does, but a call may well wait for a lock. */
const READ_STALL_MS = 500;
const CALL_STALL_MS = 100;

const keys = new LentBytes();
const values = new LentBytes();

interface ParkedPut {
  value: Uint8Array | undefined;
  wasSwept: boolean;
}

/** One client's calls on records. Those that the backend serves at once are answered without a promise. */
export class RecordCalls {
  /** The database of the transactions' turns, once the client has attached it. */
  turns: RecordBackend | undefined = undefined;
  /** The first word of the client's tokens, once it has used a hold. */
  holdClient: number | undefined = undefined;
  private readonly reads: ResultWindow;
  private readonly calls: ResultWindow;
  private readonly locks: LeasedLocks;
  private readonly waits: Waits;
  private readonly parked = new Map<number, ParkedPut>();
  private readonly parkedBytes: QuotaUse;
  private readonly writingBytes: QuotaUse;
  private readonly callBytes: QuotaUse;
  private needsSweeps = false;
  private changingCount = 0;
  private isOpen = true;

  constructor(
    private readonly replies: Replies,
    private readonly claims: QuotaUse,
    limits: ShardLimits,
    caller: string,
    /** Asks for calls of `sweep`, until one returns false. */
    private readonly onNeedsSweeps: () => void,
  ) {
    this.locks = new LeasedLocks(replies, claims);
    this.reads = new ResultWindow(replies, READ_STALL_MS);
    this.calls = new ResultWindow(replies, CALL_STALL_MS);
    this.waits = new Waits(caller);
    this.parkedBytes = new QuotaUse(limits.parkedBytes);
    this.writingBytes = new QuotaUse(limits.writingBytes);
    this.callBytes = new QuotaUse(limits.callBytes);
  }

  get holdsLocks(): boolean {
    return this.locks.size > 0;
  }

  get isWaiting(): boolean {
    return this.waits.size > 0;
  }

  /** Whether some request that has no answer yet may take effect, or may have. */
  get isChanging(): boolean {
    return this.changingCount + this.parked.size + this.writingBytes.used > 0;
  }

  recall(): void {
    this.waits.recall();
    this.reads.recall();
    this.calls.recall();
  }

  /** A lock, a fetch or a put. */
  start(database: RecordBackend, frame: Frame, hasWaited = false): void {
    const { type, a: id, c: leaseMs } = frame;
    this.check(frame);
    const claimCount = claimsFor(frame.key.length);
    if (this.isFull(id, claimCount, database === this.turns || isDelete(frame))) return;
    // A lock or a store must not overtake an earlier call on its record.
    if (type !== Ask.fetch) this.calls.startAll();
    else if (!hasWaited && this.reads.isClosed) return this.hold(this.reads, database, frame, claimCount, 0);
    if (!this.isOpen) return;
    if (type !== Ask.put && this.replies.isCongested) return this.replies.notice(Answer.again, id);
    const options = this.waits.optionsFor(frame);
    const key = keys.of(frame.key);
    let result: Eventually<Grant | Uint8Array | undefined>;
    try {
      result = type === Ask.fetch ? database.fetch(key, options) : database.lock(key, options);
    } catch (error) {
      return this.replies.refused(id, error);
    }
    if (result instanceof Promise) {
      this.waits.add(id, options);
      this.claims.add(claimCount);
      if (type === Ask.fetch) this.awaitResult(id, claimCount, 0, false, this.reads.begin(), result as Promise<Field>);
      else this.awaitLock(type, id, leaseMs, claimCount, result as Promise<Grant>);
      if (type === Ask.put) this.park(id, frame);
    } else if (type === Ask.fetch) this.replies.done(id, result as Uint8Array | undefined);
    else if (type === Ask.put) this.apply(id, result as Grant, AskFlag.store | AskFlag.unlock, valueOf(frame));
    else this.grant(id, result as Grant, leaseMs, (result as Grant).value);
  }

  private isFull(id: number, claimCount: number, isVital: boolean): boolean {
    const hasRoom = this.locks.size + this.waits.size + this.reads.heldCount + this.calls.heldCount < OPEN_MAX;
    if (hasRoom && this.claims.allows(claimCount, isVital)) return false;
    this.replies.failed(id, hasRoom ? this.claims.quota.refusal : TOO_MANY_OPEN);
    return true;
  }

  /** It counts as it will once it has started. */
  private hold(window: ResultWindow, database: RecordBackend, lent: Frame, claimCount: number, bytes: number): void {
    const frame = lent.clone();
    this.claims.add(claimCount);
    this.callBytes.add(bytes);
    const leave = (starts: boolean): void => {
      this.claims.add(-claimCount);
      this.callBytes.add(-bytes);
      if (starts && frame.type === Ask.perform) this.perform(database, frame, true);
      else if (starts) this.start(database, frame, true);
    };
    window.hold({ frame, leave });
  }

  perform(database: RecordBackend, frame: Frame, hasWaited = false): void {
    const { replies } = this;
    const { a: id, c: holderId } = frame;
    const operation = operationOf(frame);
    const { changes, hasEmptyAnswer = false, isPersistent = false, usesHold = false, runsOn } = specOf(operation);
    // A hold's renewal must get through, and so must its end.
    const isVital = isPersistent || (operation === Operation.holdWrite && frame.value.length <= 4 * HoldAt.words);
    this.check(frame);
    if (usesHold && frame.value.length > 0) this.holdClient = frame.value.memory.words[frame.value.at + HoldAt.token];
    const claimCount = claimsFor(frame.key.length);
    if (this.isFull(id, claimCount, isVital)) return;
    const holder = holderId === NO_ID ? undefined : this.locks.get(holderId);
    if (holderId !== NO_ID && holder === undefined)
      return replies.failed(id, new MainzError('LOCK_LOST', 'the lock was lost before this call arrived'));
    const bytes = WRITE_OVERHEAD_BYTES + frame.value.length;
    if (this.callBytes.used > CALL_BYTES_MAX) return replies.failed(id, TOO_MANY_CALLS);
    if (!this.callBytes.allows(bytes, isVital)) return replies.failed(id, this.callBytes.quota.refusal);
    // What a holder asks for has a short answer, or one that may be long in coming.
    const isPaced = holder === undefined && !hasEmptyAnswer && !usesHold;
    const window = changes ? this.calls : this.reads;
    if (isPaced && !hasWaited && window.isClosed) return this.hold(window, database, frame, claimCount, bytes);
    // A renewal must get through, and its answer is short.
    if (operation !== Operation.holdWrite && replies.isCongested) return replies.notice(Answer.again, id);
    const options = this.waits.optionsFor(frame, holder === undefined && (!changes || runsOn === 'keyShard'));
    let result: Eventually<Uint8Array | undefined>;
    try {
      result = database.perform(operation, frame.key.view(), argumentOf(frame, operation), options, holder);
    } catch (error) {
      return this.fail(id, changes, error);
    }
    // At once, or the values of all the requests in a message would be in memory before the first was counted.
    if (!(result instanceof Promise)) return replies.done(id, result);
    this.waits.add(id, options);
    this.claims.add(claimCount);
    this.callBytes.add(bytes);
    this.awaitResult(id, claimCount, bytes, changes, isPaced ? window.begin() : undefined, result);
  }

  private awaitResult(
    id: number,
    claimCount: number,
    bytes: number,
    changes: boolean,
    leaveWindow: ((resultBytes: number) => void) | undefined,
    pending: Promise<Field>,
  ): void {
    if (changes) this.changingCount++;
    const finish = (resultBytes: number): void => {
      if (changes) this.changingCount--;
      this.endWait(id, claimCount);
      this.callBytes.add(-bytes);
      leaveWindow?.(resultBytes);
    };
    pending.then(
      (value) => {
        this.sendResult(id, changes, value);
        finish(value?.length ?? 0);
      },
      (error: unknown) => {
        this.fail(id, changes, error);
        finish(0);
      },
    );
  }

  private sendResult(id: number, changes: boolean, value: Field): void {
    const { replies } = this;
    if ((value?.length ?? 0) <= KEPT_RESULT_BYTES_MAX) replies.done(id, value);
    else if (changes && replies.isOverfull) replies.failed(id, droppedResult());
    else if (!changes && replies.refusesValues) replies.notice(Answer.again, id);
    else replies.done(id, value);
  }

  private fail(id: number, changes: boolean, error: unknown): void {
    if (changes && error !== RECALLED) this.replies.failed(id, error);
    else this.replies.refused(id, error);
  }

  write(frame: Frame): void {
    const { a: id, b: lockId, flags } = frame;
    if ((flags & (AskFlag.store | AskFlag.unlock)) === 0) throw new MalformedFrameError('a write that does nothing');
    checkValue(frame.value);
    const grant = this.locks.get(lockId);
    if (grant === undefined) {
      if ((flags & AskFlag.unlock) !== 0) this.locks.confirmLoss(lockId);
      return this.replies.failed(id, new MainzError('LOCK_LOST', 'the lock was lost before this call arrived'));
    }
    if ((flags & AskFlag.unlock) !== 0) this.locks.remove(lockId);
    this.apply(id, grant, flags, valueOf(frame));
  }

  cancel(id: number): void {
    this.waits.cancel(id);
    this.reads.cancel(id);
    this.calls.cancel(id);
  }

  sweep(nowMs: number): boolean {
    this.locks.sweep(nowMs);
    for (const [id, put] of this.parked) {
      if (!put.wasSwept) put.wasSwept = true;
      else this.defer(id);
    }
    this.needsSweeps = this.locks.size + this.parked.size > 0;
    return this.needsSweeps;
  }

  private askForSweeps(): void {
    this.needsSweeps = true;
    this.onNeedsSweeps();
  }

  close(clientKnows: boolean): void {
    this.isOpen = false;
    this.reads.close();
    this.calls.close();
    this.waits.cancelAll();
    if (clientKnows) this.locks.releaseAll();
    else this.locks.abandonAll();
  }

  private check({ type, a: id, b: timeoutMs, c: leaseMs, key, value }: Frame): void {
    if (type === Ask.put) checkValue(value);
    if (key.length > KEY_BYTES_MAX) throw new MalformedFrameError(`a key of ${key.length} bytes`);
    if (timeoutMs < NO_TIMEOUT || ((type === Ask.lock || type === Ask.put) && leaseMs < 1))
      throw new MalformedFrameError('a bad duration');
    if (
      id === NO_ID ||
      this.waits.has(id) ||
      this.reads.holds(id) ||
      this.calls.holds(id) ||
      this.locks.get(id) !== undefined
    ) {
      throw new MalformedFrameError('an id that is in use');
    }
  }

  private endWait(id: number, claimCount: number): void {
    this.waits.remove(id);
    this.claims.add(-claimCount);
  }

  private awaitLock(type: number, id: number, leaseMs: number, claimCount: number, pending: Promise<Grant>): void {
    pending.then(
      (grant) => {
        this.endWait(id, claimCount);
        this.lockArrived(type, id, leaseMs, grant);
      },
      (error: unknown) => {
        this.endWait(id, claimCount);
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
    // A look at the socket may have ended the connection.
    if (!this.isOpen) return release(grant);
    this.locks.add(id, grant, leaseMs);
    if (!this.needsSweeps) this.askForSweeps();
    this.replies.granted(id, grant, value);
  }

  private park(id: number, frame: Frame): void {
    const bytes = Math.max(0, frame.value.length);
    if (!this.parkedBytes.allows(bytes)) return this.replies.notice(Answer.deferred, id);
    this.parkedBytes.add(bytes);
    if (!this.needsSweeps) this.askForSweeps();
    this.parked.set(id, { value: frame.value.toBytes(), wasSwept: false });
  }

  private unpark(id: number): ParkedPut | undefined {
    const put = this.parked.get(id);
    this.parked.delete(id);
    this.parkedBytes.add(-(put?.value?.length ?? 0));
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
    const bytes = WRITE_OVERHEAD_BYTES + (value?.length ?? 0);
    // A lock ends only once, so the limit on locks bounds these.
    const isLastDelete = unlocks && value === undefined;
    if (stores && !isLastDelete && !this.writingBytes.allows(bytes)) {
      if (unlocks) release(grant);
      return this.replies.failed(id, this.writingBytes.quota.refusal);
    }
    let pending: Eventually<undefined>;
    try {
      pending = stores ? grant.write(value, unlocks) : grant.unlock();
    } catch (error) {
      return this.replies.failed(id, error);
    }
    if (pending !== undefined) return this.awaitWrite(id, pending, bytes);
    if (unlocks) grant.recycle?.();
    this.replies.done(id);
  }

  private awaitWrite(id: number, pending: Promise<undefined>, bytes: number): void {
    this.writingBytes.add(bytes);
    pending.then(
      () => {
        this.writingBytes.add(-bytes);
        this.replies.done(id);
      },
      (error: unknown) => {
        this.writingBytes.add(-bytes);
        this.replies.failed(id, error);
      },
    );
  }
}

function checkValue({ length }: Frame['value']): void {
  if (length > VALUE_BYTES_MAX) throw new MalformedFrameError(`a value of ${length} bytes`);
}

function valueOf({ value }: Frame): Uint8Array | undefined {
  return value.length === NO_VALUE ? undefined : values.of(value);
}
