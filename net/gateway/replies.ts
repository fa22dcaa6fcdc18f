import type { Grant, NodeBackend } from '../../api/backend.js';
import { traitsOf } from '../../api/error-traits.js';
import { ERROR_CODES, RECALLED, toPlainError } from '../../api/errors.js';
import { head } from '../../engine/wire/frame.js';
import { FrameBuffer } from '../../engine/wire/frame-writer.js';
import { type Budget, type Hoarder, QUEUED_OVERHEAD_BYTES } from './limits.js';
import { Answer, NO_ID, TRY_ELSEWHERE } from '../protocol/frames.js';
import type { ClientSocket } from './transport.js';

const BATCH_WORDS_MAX = 32 * 1024;
/** With this much unread, requests for values are handed back. The answers to heartbeats wait in the same queue. */
const CONGESTED_BYTES = 8 * 1024 * 1024;
/** With this much, not even the results of requests that are under way are added. The longest still fits. */
const OVERFULL_BYTES = 44 * 1024 * 1024;
const UNREAD_BYTES_MAX = 64 * 1024 * 1024;
/** So much may be sent between two looks at the socket's queue. A look costs a native call. */
const UNCOUNTED_BYTES_MAX = 16 * 1024;
const LATE_ALIVE_MS = 4;
const LEASE_MS_MAX = 2 ** 30;

/** A client borrows a buffer for one message, so that none keeps the room that its longest message needed. */
const spareBuffers: FrameBuffer[] = [];
const SPARE_BUFFERS_MAX = 64;

/** The answers to one client, sent together once a turn. */
export class Replies implements Hoarder {
  /** When the client's last heartbeat arrived. */
  heardAtMs = performance.now();
  /** The furthest end of the node's lease that the client has been told of. It trusts no lock beyond that. */
  trustedUntilMs = 0;
  private heartbeat = 0;
  private frames: FrameBuffer | undefined = undefined;
  /** As of the last look. */
  private unreadBytes = 0;
  private uncountedBytes = 0;
  private flushIsPlanned = false;
  private owesAlive = false;
  private lateTimer: NodeJS.Timeout | undefined = undefined;
  private isOpen = true;

  constructor(
    private readonly socket: ClientSocket,
    private readonly node: NodeBackend,
    private readonly budget: Budget,
    readonly evict: () => void,
    private readonly drainReason: () => string | undefined,
  ) {}

  get isCongested(): boolean {
    if (this.unreadBytes === 0) return !this.isOpen;
    // When the shard's clients have much to read, each must catch up before it gets more.
    const bytesMax = this.budget.bytes > this.budget.bytesMax / 2 ? UNCOUNTED_BYTES_MAX : CONGESTED_BYTES;
    if (this.unreadBytes > bytesMax) this.recount();
    return this.unreadBytes > bytesMax || !this.isOpen;
  }

  get isOverfull(): boolean {
    if (this.unreadBytes > OVERFULL_BYTES) this.recount();
    return this.unreadBytes > OVERFULL_BYTES;
  }

  /** Whether the result of a read that is under way should be dropped, for the client to ask again. */
  get refusesValues(): boolean {
    return this.isOverfull || (this.budget.bytes > this.budget.bytesMax / 2 && this.isCongested);
  }

  heard(heartbeat: number): void {
    this.heartbeat = heartbeat;
    this.heardAtMs = performance.now();
  }

  done(id: number, value?: Uint8Array): void {
    if (id !== NO_ID) this.add(Answer.done, id, 0, 0, value);
  }

  granted(id: number, grant: Grant, value: Uint8Array | undefined): void {
    this.add(Answer.granted, id, grant.fenceGeneration, grant.fenceCount, value);
  }

  failed(id: number, error: unknown): void {
    this.addFailure(id, error, false);
  }

  /** As `failed`, for a request that is known to have had no effect. */
  refused(id: number, error: unknown): void {
    this.addFailure(id, error, true);
  }

  published(subscription: number, detail: number, data: Uint8Array | undefined): void {
    this.add(Answer.published, subscription, detail, 0, data);
  }

  notice(type: number, a: number, text?: string): void {
    this.add(type, a, 0, 0, text === undefined ? undefined : Buffer.from(text));
  }

  /**
   * Whatever is added while `handle` runs goes out when it returns, with no wait for the event loop. If that is nothing
   * and `hasRequests`, the heartbeat's answer waits a moment to go with theirs, which saves a write.
   */
  batch(handle: () => void, hasRequests: boolean): void {
    const wasPlanned = this.flushIsPlanned;
    this.flushIsPlanned = true;
    handle();
    this.flushIsPlanned = wasPlanned;
    if (this.frames !== undefined || !hasRequests) return this.flush();
    this.owesAlive = true;
    this.lateTimer ??= setTimeout(this.lateFlush, LATE_ALIVE_MS).unref();
  }

  private readonly lateFlush = (): void => {
    this.lateTimer = undefined;
    if (this.owesAlive) this.flush();
  };

  close(): void {
    this.isOpen = false;
    this.frames = undefined;
    this.unreadBytes = 0;
    this.budget.set(this, 0);
  }

  flush(): void {
    if (!this.isOpen) return;
    this.owesAlive = false;
    const frames = this.frames ?? spareBuffers.pop() ?? new FrameBuffer();
    this.frames = undefined;
    const leaseMs = Math.max(0, Math.min(this.node.leaseEndsAtMs() - this.heardAtMs, LEASE_MS_MAX));
    if (leaseMs > 0) this.trustedUntilMs = Math.max(this.trustedUntilMs, this.heardAtMs + leaseMs);
    frames.writeBytes(Answer.alive, this.heartbeat, Math.floor(leaseMs), 0);
    const bytes = frames.wordCount * 4;
    this.socket.send(frames.view());
    frames.clear();
    if (spareBuffers.length < SPARE_BUFFERS_MAX) spareBuffers.push(frames);
    this.noteSent(bytes);
  }

  noteSent(bytes: number): void {
    this.uncountedBytes += QUEUED_OVERHEAD_BYTES + bytes;
    if (this.uncountedBytes > UNCOUNTED_BYTES_MAX) this.recount();
  }

  recount(): void {
    if (!this.isOpen) return;
    const before = this.unreadBytes;
    this.unreadBytes = this.socket.unsentBytes();
    this.uncountedBytes = 0;
    if (this.unreadBytes > UNREAD_BYTES_MAX) this.evict();
    else if (this.unreadBytes !== before) this.budget.set(this, this.unreadBytes);
  }

  private addFailure(id: number, error: unknown, hadNoEffect: boolean): void {
    if (id === NO_ID || !this.isOpen) return;
    const { code, message: ownMessage } = toPlainError(error);
    // A client that has no other gateway shows this to its caller, so it names the cause.
    const message = error === RECALLED ? (this.drainReason() ?? ownMessage) : ownMessage;
    // To a client, CLOSED means that it closed the connection itself.
    const sent = code === 'CLOSED' ? 'UNAVAILABLE' : code;
    const first = head(Answer.failed, hadNoEffect && sent === 'UNAVAILABLE' ? TRY_ELSEWHERE : 0);
    this.add(first, id, ERROR_CODES.indexOf(sent), traitsOf(error), Buffer.from(message));
  }

  private add(first: number, a: number, b: number, c: number, value: Uint8Array | undefined): void {
    if (!this.isOpen) return;
    this.frames ??= spareBuffers.pop() ?? new FrameBuffer();
    const frames = this.frames;
    frames.writeBytes(first, a, b, c, undefined, value);
    if (frames.wordCount > BATCH_WORDS_MAX) return this.flush();
    if (this.flushIsPlanned) return;
    this.flushIsPlanned = true;
    setImmediate(this.plannedFlush);
  }

  private readonly plannedFlush = (): void => {
    this.flushIsPlanned = false;
    if (this.frames !== undefined) this.flush();
  };
}
