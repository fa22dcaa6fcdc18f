const SPARES_MAX = 4096;

/** Objects that wait to be used again, so that a steady path makes no garbage. */
export class Spares<T> {
  // With a count of its own, since an array that is popped empty gives its memory back.
  private readonly items: (T | undefined)[] = [];
  private count = 0;

  take(): T | undefined {
    if (this.count === 0) return undefined;
    const item = this.items[--this.count];
    this.items[this.count] = undefined;
    return item;
  }

  /** Nothing else may use the item from now on. */
  keep(item: T): void {
    if (this.count < SPARES_MAX) this.items[this.count++] = item;
  }
}
