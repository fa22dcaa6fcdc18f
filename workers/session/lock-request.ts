import type { Grant } from '../../api/backend.js';
import type { MainzError } from '../../api/errors.js';
import type { LeaseBoard } from '../../engine/lease-board.js';
import { Block, Slot } from '../../engine/store/layout.js';
import { EMPTY_SLICE, type Frame, head, NO_SLICE, Slice } from '../../engine/wire/frame.js';
import type { Meter } from '../observation/meter.js';
import type { Channel } from './channel.js';
import { SessionAnswer, SessionAsk } from '../threads/session-frames.js';
import { Request } from './requests.js';

/** What a request for a lock needs of its session. */
export interface LockRequestEnvironment {
  readonly lease: LeaseBoard;
  readonly meter: Meter | undefined;
  hold(channel: Channel, slot: number, lockEpoch: number, caller: number): Grant;
  release(channel: Channel, slot: number): void;
  leaveLine(hash: number): void;
}

/** A lock that has to come through the shard's queue. */
export class LockRequest extends Request {
  /** The grant, while the thread makes sure of it. */
  private slot = 0;
  private lockEpoch = 0;
  private readonly askedAtUs: number;

  constructor(
    private readonly session: LockRequestEnvironment,
    channel: Channel,
    private readonly hash: number,
    private readonly flags: number,
    private readonly caller: number,
    private readonly resolve: (grant: Grant) => void,
    private readonly reject: (reason: unknown) => void,
  ) {
    super(channel, true, false);
    this.askedAtUs = session.meter?.nowUs() ?? 0;
  }

  /** Any time may have passed since the shard granted the lock, so the lease is checked again. */
  succeed(frame: Frame): boolean {
    const { session, channel } = this;
    if (frame.type === SessionAnswer.granted) {
      this.slot = frame.b;
      this.lockEpoch = frame.c;
    }
    const leaseRuns = session.lease.runs();
    if (this.cancelled !== undefined || session.lease.lockEpoch !== this.lockEpoch) return this.giveBack();
    if (!leaseRuns) {
      channel.writer.write(head(SessionAsk.write), this.id, this.slot, this.lockEpoch, EMPTY_SLICE, NO_SLICE);
      return false;
    }
    session.leaveLine(this.hash);
    session.meter?.waited(session.meter.nowUs() - this.askedAtUs);
    this.resolve(session.hold(channel, this.slot, this.lockEpoch, this.caller));
    return true;
  }

  override refused(error: MainzError): boolean {
    return this.slot === 0 ? super.refused(error) : this.giveBack();
  }

  fail(reason: unknown): void {
    this.session.leaveLine(this.hash);
    this.reject(reason);
  }

  failEarly(reason: unknown): void {
    this.reject(reason);
  }

  /** The caller has not seen this grant, so asking again takes nothing behind its back. */
  private giveBack(): boolean {
    const { channel, slot, cancelled } = this;
    const { index, heap } = channel.table;
    const block = index[slot + Slot.keyBlock];
    const key = new Slice().set(heap, block + Block.bytes, heap.words[block + Block.length]).clone();
    this.slot = 0;
    this.session.release(channel, slot);
    if (cancelled !== undefined) this.fail(cancelled.reason);
    else channel.writer.write(head(SessionAsk.lock, this.flags), this.id, this.caller, 0, key, NO_SLICE);
    return cancelled !== undefined;
  }
}
