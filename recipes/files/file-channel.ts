import { randomBytes } from 'node:crypto';
import type { Grant, RecordBackend } from '../../api/backend.js';
import { backendsOf } from '../../api/connection.js';
import { MainzError } from '../../api/errors.js';
import { Deadline, RecordNotices } from '../../api/notices.js';
import { Operation, RecordNotice, textOf } from '../../api/operations.js';
import type { Connection, WaitOptions } from '../../api/types.js';
import {
  type Break,
  FILE_HOLDERS_DATABASE,
  fileCall,
  type FileReply,
  type FileRequest,
  FILES_DATABASE,
} from '../../engine/files/requests.js';

/** A notice of a break can be lost when a client changes gateways, so a waiter repeats itself this often. */
const REPEAT_MS = 1000;

/** Why an open, a lock or a transfer is refused. */
export type FileRefusal = 'SHARING_VIOLATION' | 'RANGE_CONFLICT' | 'RANGE_NOT_LOCKED';

/** A `MainzError` with the code `CONDITION_FAILED`, and the reason in Windows' terms. */
export class FileLockError extends MainzError {
  constructor(
    readonly reason: FileRefusal,
    message: string,
  ) {
    super('CONDITION_FAILED', message);
  }
}

/**
 * Carries one holder's requests. The holder is a lock on a key of its own: while that lasts its node keeps a copy of
 * its entries for recoveries, and when it ends, however it does, its node removes them.
 */
export class FileChannel {
  private readonly lifetime = new AbortController();
  readonly signal: AbortSignal = this.lifetime.signal;

  private constructor(
    private readonly connection: Connection,
    private readonly backend: RecordBackend,
    private readonly holder: Grant,
    readonly service: bigint,
  ) {
    if (holder.lost === undefined) holder.onLost = (error) => this.lifetime.abort(error);
    else this.lifetime.abort(holder.lost);
  }

  static async open(connection: Connection, leaseMs: number | undefined): Promise<FileChannel> {
    const backendOf = backendsOf(connection);
    const id = randomBytes(8);
    const holder = await backendOf(FILE_HOLDERS_DATABASE).lock(id, { leaseMs });
    return new FileChannel(connection, backendOf(FILES_DATABASE), holder, id.readBigUInt64LE());
  }

  /** It has no timeout, since the caller must learn whether it took effect. */
  async ask(key: Uint8Array, request: FileRequest): Promise<FileReply> {
    this.signal.throwIfAborted();
    const holder = request.action === 'list' ? undefined : this.holder;
    const reply = JSON.parse(
      textOf(await this.backend.perform(Operation.call, key, fileCall(request), {}, holder)),
    ) as FileReply;
    // A holder whose node has gone cannot be told, and loses its opens anyway.
    const outcomes = await Promise.allSettled(
      reply.breaks.map((notice) => this.tell(notice, reply.status === 'deferred')),
    );
    // But a write must not go ahead while a live holder has not been told.
    for (const outcome of outcomes) {
      if (
        request.action === 'write' &&
        outcome.status === 'rejected' &&
        (outcome.reason as MainzError).code !== 'UNAVAILABLE'
      )
        throw outcome.reason;
    }
    this.signal.throwIfAborted();
    if (reply.status === 'notOpen') throw new MainzError('CLOSED', 'the file is not open');
    return reply;
  }

  private tell({ node, service, handle, to }: Break, needsAnswer: boolean): Promise<void> {
    return this.connection.send(node, BigInt(service), JSON.stringify({ handle, to, needsAnswer }));
  }

  /** Asks until `pauseMsAfter` returns undefined, and in between waits for the record's trigger or that long. */
  async persist(
    key: Uint8Array,
    request: () => FileRequest,
    pauseMsAfter: (reply: FileReply) => number | undefined,
    options: WaitOptions,
  ): Promise<FileReply> {
    const deadline = new Deadline(options.timeoutMs);
    const signal = AbortSignal.any(options.signal === undefined ? [this.signal] : [this.signal, options.signal]);
    let notices: RecordNotices | undefined;
    try {
      for (;;) {
        const reply = await this.ask(key, request());
        const pauseMs = pauseMsAfter(reply);
        if (pauseMs === undefined) return reply;
        deadline.check('the file');
        const limits = { timeoutMs: deadline.leftMs, signal };
        if (notices === undefined)
          notices = await RecordNotices.open(this.backend, key, RecordNotice.triggered, limits);
        else await notices.next(Math.min(pauseMs, REPEAT_MS, deadline.leftMs ?? Infinity), signal);
      }
    } finally {
      notices?.close();
    }
  }

  async close(): Promise<void> {
    if (this.signal.aborted) return;
    this.lifetime.abort(new MainzError('CLOSED', 'the file locks are closed'));
    await this.holder.unlock();
  }
}
