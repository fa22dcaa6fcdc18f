import { setTimeout as sleep } from 'node:timers/promises';
import type { MainzError } from '../../api/errors.js';
import type { DataDirectory, StoredState } from './data-directory.js';
import type { Log } from './log.js';

const RETRY_MS = 200;

export interface StateWriterHandlers {
  /** Whether this failure should end the node. If not, the write is tried until it works. */
  isFatal(error: MainzError): boolean;
  onFatal(error: MainzError): void;
}

/** Writes `node.json`. To the cluster protocol, a write that keeps failing looks like one that hangs. */
export class StateWriter {
  /** Why the last attempt failed, until one works. */
  trouble: string | undefined = undefined;
  private isStopped = false;

  constructor(
    private readonly directory: DataDirectory,
    private readonly log: Log,
    private readonly handlers: StateWriterHandlers,
  ) {}

  async write(state: StoredState, onSaved: () => void): Promise<void> {
    while (!this.isStopped) {
      const error = await this.directory.save(state).catch((failure: MainzError) => failure);
      if (this.isStopped) return;
      if (error === undefined) {
        this.trouble = undefined;
        return onSaved();
      }
      if (this.handlers.isFatal(error)) return this.handlers.onFatal(error);
      if (this.trouble !== error.message) this.log.warn(`${error.message}; the node keeps trying`);
      this.trouble = error.message;
      await sleep(RETRY_MS);
    }
  }

  stop(): void {
    this.isStopped = true;
  }
}
