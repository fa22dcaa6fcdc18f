import { MainzError } from '../../api/errors.js';
import { errorReply } from './http-replies.js';
import { type Hoarder, QUEUED_OVERHEAD_BYTES, type ShardLimits } from './limits.js';
import type { HttpConnection, HttpExchange, HttpReply } from './transport.js';

/** For how long a body may fail to arrive, or a reply lie unread, beyond what the slowest network explains. */
const STALL_MS_MAX = 10_000;
const BYTES_PER_MS_MIN = 16;

/** One HTTP request, whose body and reply count against the shard's limits. */
export class LimitedExchange implements HttpExchange, Hoarder {
  onAborted: (() => void) | undefined = undefined;
  private isAnswered = false;
  /** By when the client must have done its part, if it is its turn. */
  private dueAtMs = Infinity;

  constructor(
    private readonly connection: HttpConnection,
    private readonly limits: ShardLimits,
    /** It is in this set until the reply has left or the client has gone. */
    private readonly open: Set<LimitedExchange>,
  ) {
    open.add(this);
    connection.onEnded = () => this.end();
  }

  readBody(onChunk: (chunk: Uint8Array, isLast: boolean) => void): void {
    const { arriving } = this.limits;
    let bytes = 0;
    this.dueAtMs = performance.now() + STALL_MS_MAX;
    this.connection.readBody((chunk, isLast) => {
      if (this.isAnswered) return;
      bytes += QUEUED_OVERHEAD_BYTES + chunk.length;
      this.dueAtMs = isLast ? Infinity : this.dueAtMs + chunk.length / BYTES_PER_MS_MIN;
      // A whole body still counts, since it may wait for a lock for as long as its client likes.
      arriving.set(this, bytes);
      if (!this.isAnswered) onChunk(chunk, isLast);
    });
  }

  reply(reply: HttpReply): void {
    if (this.isAnswered) return;
    this.isAnswered = true;
    this.limits.arriving.set(this, 0);
    this.connection.reply(reply);
    if (!this.open.has(this)) return;
    const bytes = QUEUED_OVERHEAD_BYTES + Buffer.byteLength(reply.body);
    this.dueAtMs = performance.now() + STALL_MS_MAX + bytes / BYTES_PER_MS_MIN;
    this.limits.unread.set(this, bytes);
  }

  sweep(nowMs: number): void {
    if (nowMs > this.dueAtMs) this.giveUp(new MainzError('TIMEOUT', 'the body came too slowly'), 408);
  }

  recount(): void {}

  evict(): void {
    // Only the route can tell whether a request that has all arrived took effect.
    if (this.dueAtMs === Infinity) return this.onAborted?.();
    this.giveUp(new MainzError('FULL', 'the gateway holds too many request bodies; try again later'), 507);
  }

  private giveUp(error: MainzError, status: number): void {
    if (this.isAnswered) {
      this.end();
      return this.connection.close();
    }
    this.reply({ ...errorReply(error), status });
    this.onAborted?.();
  }

  private end(): void {
    if (!this.open.delete(this)) return;
    this.limits.arriving.set(this, 0);
    this.limits.unread.set(this, 0);
    if (this.isAnswered) return;
    this.isAnswered = true;
    this.onAborted?.();
  }
}
