/** One floor for all would rise with every key that is dropped, and use up a generation's fences within hours. */
const FLOOR_COUNT = 1024;

/** No record that was vacuumed in this generation had a higher count, so a new one starts above it (invariant R3). */
export class FenceFloors {
  private readonly counts = new Int32Array(FLOOR_COUNT);

  reset(count: number): void {
    this.counts.fill(count);
  }

  /** `hash` is the key's. */
  of(hash: number): number {
    return this.counts[hash & (FLOOR_COUNT - 1)];
  }

  raise(hash: number, count: number): void {
    if (count > this.of(hash)) this.counts[hash & (FLOOR_COUNT - 1)] = count;
  }
}
