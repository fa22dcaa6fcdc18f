import type { Worker } from 'node:worker_threads';
import { fromPlainError, MainzError, messageOf } from '../../api/errors.js';
import { ListenError } from '../../net/address.js';
import {
  type CoordinatorData,
  type FromCoordinator,
  KEEP_ALIVE_MS,
  type ToCoordinatorThread,
} from '../coordinator/protocol.js';
import { spawnThread } from '../threads/spawn.js';

// KeepAlives are counted, not time, so that a stall of this thread or of the process is not held against the coordinator.
const SILENT_KEEP_ALIVES_MAX = 2500 / KEEP_ALIVE_MS;
/** A coordinator that falls silent while it leaves gets this long in all. */
const LEAVE_KEEP_ALIVES_MIN = 9000 / KEEP_ALIVE_MS;
const EXIT_WAIT_MS = 500;

/** The starter's hold on the coordinator's thread. */
export class CoordinatorThread {
  readonly serving: Promise<{ gatewayAddress: string | undefined }>;
  /** Resolves when the node has ended, even if a thread of it cannot exit. */
  readonly closed: Promise<MainzError | undefined>;
  private readonly worker: Worker;
  private failure: MainzError | undefined = undefined;
  private stage: 'running' | 'ending' | 'closed' = 'running';
  private watch: NodeJS.Timeout | undefined = undefined;
  private exitWait: NodeJS.Timeout | undefined = undefined;
  private silentKeepAlives = 0;
  private onClosed: (failure: MainzError | undefined) => void = () => {};

  constructor(data: CoordinatorData) {
    const entry = new URL('../coordinator/main.js', import.meta.url);
    this.worker = spawnThread('mainz coordinator', entry, data, [data.sessionPort]);
    this.closed = new Promise((resolve) => {
      this.onClosed = resolve;
    });
    this.worker.once('exit', () => this.close());
    this.worker.on('error', (cause) => {
      this.failure ??= new MainzError('UNAVAILABLE', `the coordinator thread failed: ${messageOf(cause)}`, { cause });
    });
    this.serving = new Promise((resolve) => {
      this.worker.on('message', (message: FromCoordinator) => {
        this.silentKeepAlives = 0;
        if (message.kind === 'serving') resolve(message);
        else this.receive(message);
      });
    });
  }

  private receive(message: FromCoordinator): void {
    if (this.stage === 'closed') return;
    if (message.kind === 'ended') this.exitWait = setTimeout(() => this.close(), message.hasStopped ? EXIT_WAIT_MS : 0);
    if (message.kind !== 'ending') return;
    this.stage = 'ending';
    const { error, option } = message;
    this.failure ??= error && (option === undefined ? fromPlainError(error) : new ListenError(option, error.message));
    this.watchKeepAlive();
  }

  tell(message: ToCoordinatorThread): void {
    this.worker.postMessage(message);
  }

  /** A handover takes as long as it takes. Only a coordinator that hangs is given up. */
  leave(): void {
    if (this.stage === 'closed') return;
    this.tell({ kind: 'leave' });
    this.watchKeepAlive();
  }

  private watchKeepAlive(): void {
    let keepAlives = 0;
    this.watch ??= setInterval(() => {
      keepAlives++;
      this.silentKeepAlives++;
      if (
        this.silentKeepAlives <= SILENT_KEEP_ALIVES_MAX ||
        (this.stage === 'running' && keepAlives < LEAVE_KEEP_ALIVES_MIN)
      )
        return;
      if (this.stage === 'running')
        this.failure ??= new MainzError('UNAVAILABLE', "the coordinator's thread hangs, so its records are dropped");
      this.close();
    }, KEEP_ALIVE_MS);
  }

  private close(): void {
    this.stage = 'closed';
    clearInterval(this.watch);
    clearTimeout(this.exitWait);
    this.worker.unref();
    this.onClosed(this.failure);
  }
}
