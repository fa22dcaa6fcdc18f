import { setTimeout as sleep } from 'node:timers/promises';
import type { CallerOptions, Eventually, Grant, Subscriber } from '../../api/backend.js';
import { MainzError } from '../../api/errors.js';
import { KEY_BYTES_MAX, VALUE_BYTES_MAX } from '../../api/limits.js';
import { type OperationSpec, packFields, specOf, textField, Topic } from '../../api/operations.js';
import type { WaitOptions } from '../../api/types.js';
import type { LeaseBoard } from '../../engine/lease-board.js';
import { Spares } from '../../engine/spares.js';
import { type DatabaseId, Key } from '../../engine/store/key.js';
import { EMPTY_SLICE, type Frame, head, NO_SLICE, NO_VALUE } from '../../engine/wire/frame.js';
import type { Doorbell } from '../threads/doorbell.js';
import { Count, Meter } from '../observation/meter.js';
import { Channel } from './channel.js';
import { HeldLock } from './held-lock.js';
import { LockRequest } from './lock-request.js';
import { Pieces } from './pieces.js';
import { SessionAnswer, SessionAsk, SessionAskFlag, type SessionMemory } from '../threads/session-frames.js';
import { Subscriptions } from './subscriptions.js';
import { errorFor, Requests, ValueRequest } from './requests.js';

const LINE_PLACES = 4096;
/** How long a session that closes waits for a shard, which may be stuck. */
const CLOSING_MS_MAX = 3000;
const LENT_POLL_MS = 10;

/** What a session asks of its thread. */
export interface SessionEnvironment {
  /** Calls `Session.flush` once the caller has had the chance to add more requests. */
  flushSoon(): void;
  /** Calls `action` in a later turn of the event loop. */
  later(action: () => void): void;
  /** Blocks until `Session.hasWork` may hold. */
  block(): void;
}

/**
 * One thread's use of a node. It locks, reads and writes owned records in the shards' tables by itself, and asks the
 * shard for everything else. It has no event loop of its own, so the simulator runs it too.
 */
export class Session {
  readonly id: number;
  readonly channels: Channel[];
  readonly requests: Requests;
  readonly pieces: Pieces;
  readonly meter: Meter | undefined;
  /** The key of the call in progress. */
  readonly key: Key;
  /** Set once calls are refused. */
  private ended: MainzError | undefined = undefined;
  /** The shards may have given this session's locks to others, so it must not touch a lock word again. */
  private detached = false;
  private closing: Promise<void> | undefined = undefined;
  private readonly held: (HeldLock | undefined)[] = [];
  private heldCount = 0;
  private readonly subscriptions = new Subscriptions(this);
  private lastTag: number;
  readonly spareLocks = new Spares<HeldLock>();
  readonly liveTags = new Set<number>();
  /** How many requests wait at a shard, by the last bits of their key's hash. Later calls must not overtake them. */
  private readonly inLine = new Int32Array(LINE_PLACES);

  constructor(
    memory: SessionMemory,
    readonly lease: LeaseBoard,
    shardBells: readonly Pick<Doorbell, 'ring'>[],
    private readonly env: SessionEnvironment,
  ) {
    this.id = memory.id;
    this.lastTag = memory.firstTag;
    this.meter = memory.meter && new Meter(memory.meter);
    this.key = new Key(...memory.hashSecret);
    this.requests = new Requests(
      () => lease.runs(),
      () => env.flushSoon(),
    );
    this.pieces = new Pieces(this, new Key(...memory.hashSecret), () => env.flushSoon());
    this.channels = memory.shards.map((shard, i) => new Channel(i, shard, shardBells[i], this.receive));
  }

  get hasEnded(): boolean {
    return this.ended !== undefined;
  }

  /** Makes `key` the key of the call in progress, and returns the way to its shard. */
  select(database: DatabaseId, key: Uint8Array): Channel {
    if (this.ended !== undefined) throw this.ended;
    this.key.compose(database, key);
    this.meter?.use(this.key);
    return this.channelOf(this.key);
  }

  channelOf(key: Key): Channel {
    const { channels } = this;
    return channels.length === 1 ? channels[0] : channels[key.partition % channels.length];
  }

  /** The fast path for the selected key. Returns the slot, or 0. The caller reads the lock epoch first. */
  tryLock(channel: Channel): number {
    const { key, inLine } = this;
    if (this.requests.size > 0 && inLine[key.hash & (LINE_PLACES - 1)] > 0) return 0;
    const { table } = channel;
    const slot = table.findLikely(key);
    if (slot === 0 || !table.looksFree(slot) || !this.lease.runs() || !table.tryLock(slot, this.id)) return 0;
    if (table.confirm(slot, key) === true) return slot;
    channel.release(slot);
    return 0;
  }

  /** As `tryLock`, for a key that has no record yet and whose home is the shard of this thread. */
  private tryLockNew(channel: Channel): number {
    return channel.direct?.create(this.key) === true ? this.tryLock(channel) : 0;
  }

  lock(database: DatabaseId, key: Uint8Array, options: WaitOptions & CallerOptions, caller = 0): Eventually<Grant> {
    const channel = this.select(database, key);
    const lockEpoch = this.lease.lockEpoch;
    const slot = this.tryLock(channel) || this.tryLockNew(channel);
    if (slot !== 0) return this.hold(channel, slot, lockEpoch, caller);
    return this.askForLock(channel, options, caller);
  }

  // The slow paths are methods of their own, as V8 allocates a closure's variables on entry to the function around it.
  private askForLock(channel: Channel, options: WaitOptions & CallerOptions, caller: number): Promise<Grant> {
    if (this.isUnavailable) return this.refuse();
    const flags = this.flagsFor(options) | (options.deletes === true ? SessionAskFlag.deletes : 0);
    const hash = this.joinLine();
    return new Promise((resolve, reject) => {
      const id = this.requests.add(new LockRequest(this, channel, hash, flags, caller, resolve, reject), options);
      channel.writer.write(head(SessionAsk.lock, flags), id, caller, 0, this.key, NO_SLICE);
    });
  }

  fetch(
    database: DatabaseId,
    key: Uint8Array,
    options: WaitOptions,
    peeks = false,
  ): Eventually<Uint8Array | undefined> {
    const channel = this.select(database, key);
    this.meter?.count(Count.reads);
    const value = this.lease.runs() ? channel.table.tryRead(this.key) : null;
    return value !== null ? value : this.askForValue(channel, options, peeks);
  }

  private askForValue(channel: Channel, options: WaitOptions, peeks: boolean): Promise<Uint8Array | undefined> {
    if (this.isUnavailable) return this.refuse();
    const flags = this.flagsFor(options);
    return new Promise((resolve, reject) => {
      const id = this.requests.add(new ValueRequest(channel, true, resolve, reject), options);
      channel.writer.write(
        head(SessionAsk.fetch, flags | (peeks ? SessionAskFlag.peek : 0)),
        id,
        0,
        0,
        this.key,
        NO_SLICE,
      );
    });
  }

  put(
    database: DatabaseId,
    key: Uint8Array,
    value: Uint8Array | undefined,
    options: WaitOptions,
  ): Eventually<undefined> {
    const channel = this.select(database, key);
    this.meter?.count(Count.stores);
    const slot = value === undefined ? 0 : this.tryLock(channel) || this.tryLockNew(channel);
    if (value !== undefined && slot !== 0) {
      const stored =
        channel.table.tryStore(slot, channel.spares, value, value.length) ||
        channel.storeDirectly(slot, value, value.length);
      channel.release(slot);
      if (stored) return undefined;
    }
    return this.askToPut(channel, value, options);
  }

  private askToPut(channel: Channel, value: Uint8Array | undefined, options: WaitOptions): Promise<undefined> {
    if (this.isUnavailable) return this.refuse();
    const first = head(SessionAsk.put, this.flagsFor(options));
    const hash = this.joinLine();
    return new Promise((resolve, reject) => {
      const request = new ValueRequest(
        channel,
        true,
        () => {
          this.leaveLine(hash);
          resolve(undefined);
        },
        (error) => {
          this.leaveLine(hash);
          reject(error);
        },
        true,
      );
      const id = this.requests.add(request, options);
      const source = value ?? EMPTY_SLICE.memory.bytes;
      channel.writer.writeValue(first, id, 0, 0, this.key, source, value?.length ?? NO_VALUE);
    });
  }

  /** `name` is that of the database. The key and the value may come straight from a client. */
  perform(
    database: DatabaseId,
    name: string,
    operation: number,
    key: Uint8Array,
    value: Uint8Array,
    options: WaitOptions,
    holder?: HeldLock,
    caller = 0,
  ): Eventually<Uint8Array | undefined> {
    const spec = specOf(operation);
    if (spec.runsOn === 'fetchPath') return this.fetch(database, key, options, true);
    const channel = this.channelFor(spec, this.select(database, key), value);
    this.meter?.count(Count.calls);
    if (this.isUnavailable) return this.refuse();
    if (value.length > VALUE_BYTES_MAX + 2 * KEY_BYTES_MAX)
      throw new MainzError('TOO_LARGE', 'the request is too large');
    const argument = spec.isPersistent ? packFields([textField(name), value]) : value;
    const first = head(SessionAsk.perform, this.flagsFor(options), caller);
    const tag = holder?.tagFor(channel) ?? 0;
    const hash = spec.runsOn === 'keyShard' && spec.changes ? this.joinLine() : undefined;
    const result = new Promise<Uint8Array | undefined>((resolve, reject) => {
      const request = new ValueRequest(channel, true, resolve, reject, spec.changes);
      request.outlastsClose = spec.outlastsClose === true;
      const id = this.requests.add(request, options);
      channel.writer.writeValue(first, id, operation, tag, this.key, argument, argument.length);
    });
    return hash === undefined ? result : result.finally(() => this.leaveLine(hash));
  }

  private channelFor({ runsOn }: OperationSpec, keyChannel: Channel, value: Uint8Array): Channel {
    if (runsOn === 'keyShard') return keyChannel;
    return this.channels[runsOn === 'cursorShard' ? (value[0] ?? 0) : 0] ?? this.channels[0];
  }

  async subscribe(database: DatabaseId, topic: number, key: Uint8Array, subscriber: Subscriber): Promise<() => void> {
    const channel = this.select(database, key);
    if (topic === Topic.record && this.isUnavailable) return this.refuse();
    return this.subscriptions.add(topic === Topic.record ? channel : this.channels[0], topic, subscriber);
  }

  /** A client's connection has ended, so its holds need not be kept for longer than it may trust them. */
  orphanHolds(client: number): void {
    if (this.ended !== undefined) return;
    for (const { writer } of this.channels) writer.writeBytes(head(SessionAsk.orphan), 0, 0, client);
    this.env.flushSoon();
  }

  /** A number that no other lock of this node has, or has had for a long time. */
  newTag(): number {
    let tag: number;
    do {
      this.lastTag = (this.lastTag + 1) % 2 ** 23;
      tag = this.id * 2 ** 23 + this.lastTag;
    } while (this.liveTags.has(tag));
    this.liveTags.add(tag);
    return tag;
  }

  flagsFor(options: WaitOptions): number {
    return (
      (options.timeoutMs === 0 ? SessionAskFlag.impatient : 0) | (this.requests.size === 0 ? SessionAskFlag.lone : 0)
    );
  }

  get isUnavailable(): boolean {
    return this.requests.isClogged || (this.requests.unavailable !== undefined && !this.lease.runs());
  }

  /** A turn later, or a caller that retries at once would keep the thread from ever hearing of a change. */
  refuse(): Promise<never> {
    const error = this.requests.isClogged
      ? new MainzError('FULL', 'too many calls that have timed out still wait for a shard; try again later')
      : new MainzError('UNAVAILABLE', this.requests.unavailable as string);
    return new Promise((_, reject) => this.env.later(() => reject(error)));
  }

  private joinLine(): number {
    const { hash } = this.key;
    this.inLine[hash & (LINE_PLACES - 1)]++;
    return hash;
  }

  leaveLine(hash: number): void {
    this.inLine[hash & (LINE_PLACES - 1)]--;
  }

  hold(channel: Channel, slot: number, lockEpoch: number, caller: number): HeldLock {
    const lock = this.spareLocks.take() ?? new HeldLock(this, channel);
    lock.take(channel, slot, lockEpoch);
    lock.value = channel.table.heldValue(slot, lock.value);
    this.track(lock, caller);
    return lock;
  }

  private heldLocks(): HeldLock[] {
    return this.held.slice(0, this.heldCount) as HeldLock[];
  }

  track(lock: HeldLock, caller: number): void {
    lock.position = this.heldCount++;
    this.held[lock.position] = lock;
    this.meter?.hold(lock.position, lock.slot, lock.channel.shardIndex | (caller << 8));
  }

  untrack(lock: HeldLock): void {
    if (lock.position < 0) return;
    const last = this.held[--this.heldCount] as HeldLock;
    this.held[this.heldCount] = undefined;
    this.meter?.release(lock.position, this.heldCount);
    if (last !== lock) {
      last.position = lock.position;
      this.held[last.position] = last;
    }
    lock.position = -1;
  }

  release(channel: Channel, slot: number): void {
    if (this.detached === false) channel.release(slot);
  }

  private readonly receive = (frame: Frame, channel: Channel): void => {
    if (frame.type === SessionAnswer.wantPieces) this.pieces.wanted(channel, frame.c);
    else if (frame.type === SessionAnswer.notice) this.subscriptions.deliver(frame);
    else this.requests.answer(frame);
  };

  readonly hasWork = (): boolean => {
    for (const channel of this.channels) if (channel.reader.hasFrames || channel.writer.canDrain) return true;
    return false;
  };

  /** Handles the shards' answers. Returns whether there were any. */
  pump(): boolean {
    let answered = false;
    this.meter?.endBatch();
    for (const channel of this.channels) answered = channel.reader.drain() || answered;
    this.flush();
    return answered;
  }

  flush(): void {
    this.meter?.endBatch();
    for (const channel of this.channels) channel.writer.flush();
  }

  /** Keeps the thread here until `isDone`. */
  pumpUntil(isDone: () => boolean): void {
    for (this.pump(); !isDone(); this.pump()) this.env.block();
  }

  /** Tells the holders of locks from a lock epoch that has ended. */
  checkLocks(): void {
    for (const lock of this.heldLocks()) lock.checkLockEpoch();
  }

  /** While there is a reason, calls that need the shard fail at once. */
  setUnavailable(reason: string | undefined): void {
    this.requests.unavailable = reason;
    if (reason === undefined) return;
    this.requests.cancelAll(new MainzError('UNAVAILABLE', reason));
    this.subscriptions.tellCutOff();
  }

  /** Refuses new calls and ends every wait. Writes that are under way finish; then the locks are given up. */
  close(): Promise<void> {
    this.closing ??= this.finishRequests();
    return this.closing;
  }

  private async finishRequests(): Promise<void> {
    this.ended ??= errorFor('CLOSED');
    this.requests.cancelForClose(this.ended);
    this.subscriptions.endAll(this.ended);
    let isLate = false;
    const deadline = setTimeout(() => {
      isLate = true;
      this.requests.onEmpty?.();
    }, CLOSING_MS_MAX);
    while (this.requests.size > 0 && !isLate) {
      await new Promise<void>((resolve) => {
        this.requests.onEmpty = resolve;
      });
      // A write that lined up behind the last one is sent from a promise's continuation.
      await new Promise(setImmediate);
    }
    clearTimeout(deadline);
    for (const lock of this.heldLocks())
      lock.lose(new MainzError('LOCK_LOST', 'the connection to the node was closed'));
    // The shards free every lock of a session that has gone.
    while (!this.detached && this.heldLocks().some((lock) => lock.isLent)) await sleep(LENT_POLL_MS);
    this.detached = true;
  }

  /** The node is gone, and no answer will come. */
  abort(error: MainzError): void {
    this.ended ??= error;
    this.detached = true;
    for (const lock of this.heldLocks()) lock.lose(new MainzError('LOCK_LOST', `the lock was lost: ${error.message}`));
    this.requests.failAll(error);
    this.subscriptions.endAll(error);
  }
}
