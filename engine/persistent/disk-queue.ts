import { isFull } from './room.js';

/** The generation that some work belonged to is over, or the disk has failed. */
export class Superseded extends Error {}

interface Period {
  readonly isOver: boolean;
}

export interface DiskEnvironment {
  /** Work has finished outside a turn, and there may be frames to send. */
  wake(): void;
  /** The disk has failed. The node must leave, so that the others go on without its copy. */
  diskFailed(error: unknown): void;
  setDiskBusy(isBusy: boolean): void;
}

/** Gives the store one write at a time, in order across generations. */
export class DiskQueue {
  length = 0;
  /** Nobody knows what is on the disk after that, so it gets no more work. */
  hasFailed = false;
  private last: Promise<unknown> = Promise.resolve();

  constructor(private readonly env: DiskEnvironment) {}

  /** Rejects with `Superseded` if the generation ends before the step's turn. */
  run<T>(state: Period | undefined, step: () => Promise<T>): Promise<T> {
    this.length++;
    const result = this.last.then(async () => {
      try {
        if (state?.isOver === true || this.hasFailed) throw new Superseded();
        this.env.setDiskBusy(true);
        return await step();
      } catch (error) {
        if (!isFull(error)) this.fail(error);
        throw error;
      } finally {
        this.length--;
        this.env.setDiskBusy(false);
      }
    });
    this.last = result.catch(() => {});
    return result;
  }

  fail(error: unknown): void {
    if (error instanceof Superseded || this.hasFailed) return;
    this.hasFailed = true;
    this.env.diskFailed(error);
  }

  /** For work that nobody awaits. A lack of room has changed nothing, and so matters only within the work's generation. */
  watch(work: Promise<unknown>, state?: Period): void {
    void work
      .catch((error) => {
        if (!(isFull(error) && state?.isOver === true)) this.fail(error);
      })
      .then(() => this.env.wake());
  }

  start(state: Period | undefined, step: () => Promise<unknown>): void {
    this.watch(this.run(state, step), state);
  }
}
