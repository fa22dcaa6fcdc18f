/** The generation that some work belonged to is over. */
export class Superseded extends Error {}

export interface DiskHost {
  /** Work has finished outside a turn, and there may be frames to send. */
  wake(): void;
  /** The disk has failed. The node must stop, so that the others go on without its copy. */
  diskFailed(error: unknown): void;
  setDiskBusy(isBusy: boolean): void;
}

/** Gives the store one write at a time, in order across generations. */
export class DiskQueue {
  length = 0;
  private last: Promise<unknown> = Promise.resolve();

  constructor(private readonly host: DiskHost) {}

  /** Rejects with `Superseded` if the term ends before the step's turn. */
  run<T>(term: { readonly isOver: boolean } | undefined, step: () => Promise<T>): Promise<T> {
    this.length++;
    const result = this.last.then(async () => {
      try {
        if (term?.isOver === true) throw new Superseded();
        this.host.setDiskBusy(true);
        return await step();
      } finally {
        this.length--;
        this.host.setDiskBusy(false);
      }
    });
    this.last = result.catch(() => {});
    return result;
  }

  /** For work that nobody awaits. */
  watch(work: Promise<unknown>): void {
    void work
      .catch((error) => {
        if (!(error instanceof Superseded)) this.host.diskFailed(error);
      })
      .then(() => this.host.wake());
  }

  start(term: { readonly isOver: boolean } | undefined, step: () => Promise<unknown>): void {
    this.watch(this.run(term, step));
  }
}
