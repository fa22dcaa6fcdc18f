import type { Grant, NodeBackend } from '../../api/backend.js';
import { ERROR_CODES, toPlainError } from '../../api/errors.js';
import { head } from '../../engine/wire/frame.js';
import { FrameBuffer } from '../../engine/wire/frame-writer.js';
import { Answer, NO_ID, TRY_ELSEWHERE } from './protocol.js';
import type { ClientSocket } from './transport.js';

const BATCH_WORDS_MAX = 32 * 1024;
/** With this much unread, requests for values are handed back. The answers to heartbeats wait in the same queue. */
const CONGESTED_BYTES = 8 * 1024 * 1024;
const UNREAD_BYTES_MAX = 64 * 1024 * 1024;
const LEASE_MS_MAX = 2 ** 30;

/** The answers to one client, sent together once a turn. */
export class Replies {
  /** When the client's last heartbeat arrived. */
  heardAtMs = performance.now();
  private heartbeat = 0;
  private readonly frames = new FrameBuffer();
  /** As of the last look, plus what was sent since. Asking the socket costs a native call. */
  private unreadBytes = 0;
  private flushIsPlanned = false;
  private isOpen = true;

  constructor(
    private readonly socket: ClientSocket,
    private readonly node: NodeBackend,
    private readonly onOverflow: () => void,
  ) {}

  get isCongested(): boolean {
    return this.unreadExceeds(CONGESTED_BYTES);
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

  notice(type: number, id: number, text?: string): void {
    this.add(type, id, 0, 0, text === undefined ? undefined : Buffer.from(text));
  }

  /** Whatever is added while `handle` runs goes out when it returns, with no wait for the event loop. */
  batch(handle: () => void): void {
    const wasPlanned = this.flushIsPlanned;
    this.flushIsPlanned = true;
    handle();
    this.flushIsPlanned = wasPlanned;
    this.flush();
  }

  close(): void {
    this.isOpen = false;
  }

  flush(): void {
    if (!this.isOpen) return;
    const { frames } = this;
    const leaseMs = Math.max(0, Math.min(this.node.leaseEndsAtMs() - this.heardAtMs, LEASE_MS_MAX));
    frames.writeBytes(Answer.alive, this.heartbeat, Math.floor(leaseMs), 0);
    this.unreadBytes += frames.wordCount * 4;
    this.socket.send(frames.view());
    frames.clear();
    if (this.isOpen && this.unreadExceeds(UNREAD_BYTES_MAX)) this.onOverflow();
  }

  private unreadExceeds(bytes: number): boolean {
    return this.unreadBytes > bytes && this.isOpen && (this.unreadBytes = this.socket.unsentBytes()) > bytes;
  }

  private addFailure(id: number, error: unknown, hadNoEffect: boolean): void {
    if (id === NO_ID || !this.isOpen) return;
    const { code, message } = toPlainError(error);
    // To a client, CLOSED means that it closed the connection itself.
    const sent = code === 'CLOSED' ? 'UNAVAILABLE' : code;
    const first = head(Answer.failed, hadNoEffect && sent === 'UNAVAILABLE' ? TRY_ELSEWHERE : 0);
    this.add(first, id, ERROR_CODES.indexOf(sent), 0, Buffer.from(message));
  }

  private add(first: number, a: number, b: number, c: number, value: Uint8Array | undefined): void {
    if (!this.isOpen) return;
    this.frames.writeBytes(first, a, b, c, undefined, value);
    if (this.frames.wordCount > BATCH_WORDS_MAX) return this.flush();
    if (this.flushIsPlanned) return;
    this.flushIsPlanned = true;
    setImmediate(this.plannedFlush);
  }

  private readonly plannedFlush = (): void => {
    this.flushIsPlanned = false;
    if (this.frames.wordCount > 0) this.flush();
  };
}
