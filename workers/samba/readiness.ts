import { setTimeout as sleep } from 'node:timers/promises';
import type { LeaseBoard } from '../../engine/lease-board.js';
import type { Replica } from '../../engine/persistent/replica.js';
import type { Freezer } from './freezer.js';

export const READY_POLL_MS = 20;

/** Whether the node can serve Samba. */
export class Readiness {
  private wasReady = false;

  constructor(
    private readonly replica: Pick<Replica, 'isReady'>,
    private readonly freezer: Pick<Freezer, 'isClean'>,
    private readonly lease: LeaseBoard,
  ) {}

  /** The node has a lease, clean files, and persistent databases that are up to date. */
  get isReady(): boolean {
    const isReady = this.replica.isReady && this.freezer.isClean && this.lease.runs();
    this.wasReady ||= isReady;
    return isReady;
  }

  get hasStarted(): boolean {
    return this.wasReady || this.isReady;
  }

  async untilReady(): Promise<void> {
    while (!this.isReady) await sleep(READY_POLL_MS);
  }
}
