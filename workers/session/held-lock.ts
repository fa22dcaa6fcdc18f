import type { Eventually, Grant } from '../../api/backend.js';
import { inDoubtAfter, type MainzError } from '../../api/errors.js';
import type { LeaseBoard } from '../../engine/lease-board.js';
import type { Spares } from '../../engine/spares.js';
import { Lock, Slot } from '../../engine/store/layout.js';
import { EMPTY_SLICE, head, NO_VALUE } from '../../engine/wire/frame.js';
import { Count, type Meter } from '../observation/meter.js';
import type { Channel } from './channel.js';
import { SessionAsk, SessionAskFlag } from '../threads/session-frames.js';
import { errorFor, type Requests, ValueRequest } from './requests.js';

const NO_OPTIONS = {};
const KEPT_VALUE_BYTES_MAX = 1024;

/** What a held lock needs of its session. */
export interface HeldLockEnvironment {
  readonly lease: LeaseBoard;
  readonly requests: Requests;
  readonly meter: Meter | undefined;
  readonly spareLocks: Spares<HeldLock>;
  readonly liveTags: Set<number>;
  newTag(): number;
  release(channel: Channel, slot: number): void;
  untrack(lock: HeldLock): void;
}

/** A record that this thread holds in a shard's table. Cursors and the gateway reuse theirs; an application's handle has its own. */
export class HeldLock implements Grant {
  value: Uint8Array | undefined = undefined;
  fenceGeneration = 0;
  fenceCount = 0;
  lost: MainzError | undefined = undefined;
  onLost: ((error: MainzError) => void) | undefined = undefined;
  /** 0 once the thread has let go. */
  slot = 0;
  /** Its place among the session's locks. */
  position = -1;
  isLent = false;
  private lockEpoch = 0;
  /** The last write that went to the shard. Later ones line up behind it. */
  private writing: Promise<unknown> | undefined = undefined;
  /** The shard is working on the slot, so the thread must not let go of it. */
  private atShard = false;
  /** A node that is cut off hears from no backup, and the store's caller must not wait for that for ever. */
  private giveUpStore: ((error: MainzError) => void) | undefined = undefined;
  private tagged: { tag: number; channels: Set<Channel> } | undefined = undefined;

  constructor(
    private readonly session: HeldLockEnvironment,
    public channel: Channel,
  ) {}

  take(channel: Channel, slot: number, lockEpoch: number): void {
    this.channel = channel;
    this.slot = slot;
    this.lockEpoch = lockEpoch;
    this.lost = undefined;
    this.fenceGeneration = channel.table.index[slot + Slot.rsnGeneration];
    this.fenceCount = channel.table.index[slot + Slot.rsnCount];
  }

  write(value: Uint8Array | undefined, unlock: boolean): Eventually<undefined> {
    const flags = SessionAskFlag.store | (unlock ? SessionAskFlag.unlock : 0);
    return this.act(flags, value, value === undefined ? NO_VALUE : value.length);
  }

  unlock(): Eventually<undefined> {
    return this.act(SessionAskFlag.unlock, undefined, NO_VALUE);
  }

  lend(): void {
    this.isLent = true;
  }

  takeBack(): void {
    this.isLent = false;
    if (this.lost !== undefined && !this.atShard) this.release();
  }

  recycle(): void {
    if (this.slot !== 0 || this.lost !== undefined || this.writing !== undefined) return;
    this.onLost = undefined;
    if ((this.value?.length ?? 0) > KEPT_VALUE_BYTES_MAX) this.value = undefined;
    this.session.spareLocks.keep(this);
  }

  private act(flags: number, value: Uint8Array | undefined, length: number): Eventually<undefined> {
    if (this.writing !== undefined) return this.noteWriting(this.actAfter(this.writing, flags, value, length));
    return this.tryAct(flags, value, length) ? undefined : this.noteWriting(this.actAtShard(flags, value, length));
  }

  private noteWriting(write: Promise<undefined>): Promise<undefined> {
    this.writing = write;
    const settle = (): void => {
      if (this.writing === write) this.writing = undefined;
    };
    write.then(settle, settle);
    return write;
  }

  private actAfter(
    earlier: Promise<unknown>,
    flags: number,
    value: Uint8Array | undefined,
    length: number,
  ): Promise<undefined> {
    const copy = value === undefined ? undefined : new Uint8Array(value);
    const next = (): Eventually<undefined> =>
      this.tryAct(flags, copy, length) ? undefined : this.actAtShard(flags, copy, length);
    return earlier.then(next, next);
  }

  private actAtShard(flags: number, value: Uint8Array | undefined, length: number): Promise<undefined> {
    const waitsForBackups =
      (flags & SessionAskFlag.store) !== 0 && (this.channel.table.index[this.slot + Slot.lock] & Lock.replicated) !== 0;
    return new Promise((resolve, reject) => {
      this.giveUpStore = waitsForBackups ? reject : undefined;
      this.askShard(flags, value, length, () => resolve(undefined), reject);
    });
  }

  /** The fast path. Throws if the lock is lost, and returns false if it takes the shard. */
  tryAct(flags: number, value: Uint8Array | undefined, length: number): boolean {
    const { lease } = this.session;
    // The lease first: if it runs and the lock epoch is still this one, nobody else can have had the record.
    const leaseRuns = lease.runs();
    this.checkLockEpoch();
    if (this.lost !== undefined) throw this.lost;
    if ((flags & SessionAskFlag.store) !== 0) this.session.meter?.count(Count.stores);
    if (!leaseRuns) return false;
    if ((flags & SessionAskFlag.store) !== 0) {
      const { table, spares } = this.channel;
      const isStored = value !== undefined && table.tryStore(this.slot, spares, value, length);
      if (!isStored && !this.channel.storeDirectly(this.slot, value, length)) return false;
    }
    if ((flags & SessionAskFlag.unlock) !== 0) this.release();
    else this.channel.table.drainStores(this.slot);
    return true;
  }

  /** The commonest case of `tryAct`, with nothing else in its way. False leaves everything as it was. */
  tryStoreUnlock(value: BigInt64Array): boolean {
    const { session, channel, slot } = this;
    const { lease } = session;
    if (!lease.runs() || lease.lockEpoch !== this.lockEpoch || this.lost !== undefined) return false;
    if (channel.table.tryStoreLongs(slot, channel.spares, value) === false) return false;
    session.meter?.count(Count.stores);
    this.release();
    return true;
  }

  askShard(
    flags: number,
    value: Uint8Array | undefined,
    length: number,
    onDone: () => void,
    onFailed: (error: unknown) => void,
  ): void {
    const answered = (): void => {
      this.atShard = false;
      this.giveUpStore = undefined;
      if ((flags & SessionAskFlag.unlock) !== 0) this.forget();
      else if (this.lost !== undefined && !this.isLent) this.release();
    };
    const request = new ValueRequest(
      this.channel,
      false,
      () => {
        answered();
        onDone();
      },
      (error) => {
        if ((error as MainzError).code !== 'FULL') this.lose(error as MainzError);
        answered();
        onFailed(error);
      },
      (flags & SessionAskFlag.store) !== 0,
    );
    this.atShard = true;
    const id = this.session.requests.add(request, NO_OPTIONS);
    const source = value ?? EMPTY_SLICE.memory.bytes;
    this.channel.writer.writeValue(
      head(SessionAsk.write, flags),
      id,
      this.slot,
      this.lockEpoch,
      EMPTY_SLICE,
      source,
      length,
    );
  }

  /** Names this lock to a shard, which keeps entries in file records on its behalf until it ends. */
  tagFor(channel: Channel): number {
    if (this.slot === 0 || this.lost !== undefined) throw this.lost ?? errorFor('LOCK_LOST');
    this.tagged ??= { tag: this.session.newTag(), channels: new Set() };
    this.tagged.channels.add(channel);
    return this.tagged.tag;
  }

  private disown({ tag, channels }: NonNullable<HeldLock['tagged']>): void {
    this.tagged = undefined;
    this.session.liveTags.delete(tag);
    for (const { writer } of channels) {
      writer.writeBytes(head(SessionAsk.disown), 0, 0, tag);
      writer.flush();
    }
  }

  checkLockEpoch(): void {
    if (this.session.lease.lockEpoch !== this.lockEpoch) this.lose(errorFor('LOCK_LOST'));
  }

  lose(error: MainzError): void {
    if (this.lost !== undefined || this.slot === 0) return;
    this.lost = error;
    if (this.atShard) this.giveUpStore?.(inDoubtAfter(error));
    if (!this.atShard && !this.isLent) this.release();
    // Later, since the listener is the application's, and this may be the middle of reading a ring.
    queueMicrotask(() => this.onLost?.(error));
  }

  private release(): void {
    if (this.slot !== 0) this.session.release(this.channel, this.slot);
    this.forget();
  }

  private forget(): void {
    this.slot = 0;
    this.session.untrack(this);
    if (this.tagged !== undefined) this.disown(this.tagged);
  }
}
