import type { Grant } from '../../api/backend.js';
import type { MainzError } from '../../api/errors.js';
import { AskFlag } from '../protocol/frames.js';

export interface LockWriter {
  write(lock: RemoteLock, flags: number, value: Uint8Array | undefined): Promise<undefined>;
}

/** A lock that a gateway holds for this client. */
export class RemoteLock<Writer extends LockWriter = LockWriter> implements Grant {
  lost: MainzError | undefined = undefined;
  onLost: ((error: MainzError) => void) | undefined = undefined;

  constructor(
    readonly writer: Writer,
    readonly id: number,
    readonly lane: number,
    readonly leaseMs: number,
    readonly fenceGeneration: number,
    readonly fenceCount: number,
    readonly value: Uint8Array | undefined,
  ) {}

  write(value: Uint8Array | undefined, unlock: boolean): Promise<undefined> {
    if (this.lost !== undefined) throw this.lost;
    return this.writer.write(this, AskFlag.store | (unlock ? AskFlag.unlock : 0), value);
  }

  unlock(): Promise<undefined> {
    if (this.lost !== undefined) throw this.lost;
    return this.writer.write(this, AskFlag.unlock, undefined);
  }

  lose(error: MainzError): void {
    this.lost = error;
    // Later, since the listener is the application's, and this may be the middle of a message or a failover.
    queueMicrotask(() => this.onLost?.(error));
  }
}
