const SLOTS_MIN = 8;
const SLOTS_MAX = 1024;

/**
 * Entries by id, for ids that are handed out in sequence and mostly end soon. A `Map` under such churn keeps making new
 * tables, which the collector must then copy. Here only an entry that outlives its slot's turn goes into one.
 */
export class IdTable<T extends { readonly id: number }> {
  size = 0;
  /** They grow with use, so that a quiet connection stays small. */
  private slots: (T | undefined)[] = [];
  private readonly displaced = new Map<number, T>();

  get(id: number): T | undefined {
    if (this.size === 0) return undefined;
    const entry = this.slots[id & (this.slots.length - 1)];
    if (entry !== undefined && entry.id === id) return entry;
    return this.displaced.size === 0 ? undefined : this.displaced.get(id);
  }

  has(id: number): boolean {
    return this.get(id) !== undefined;
  }

  /** The id must not be in the table. */
  add(entry: T): void {
    if (2 * this.size >= this.slots.length && this.slots.length < SLOTS_MAX) this.grow();
    const slot = entry.id & (this.slots.length - 1);
    const older = this.slots[slot];
    if (older !== undefined) this.displaced.set(older.id, older);
    this.slots[slot] = entry;
    this.size++;
  }

  private grow(): void {
    const entries = this.clear();
    const count = Math.min(SLOTS_MAX, Math.max(SLOTS_MIN, 4 * this.slots.length));
    this.slots = new Array<T | undefined>(count).fill(undefined);
    for (const entry of entries) this.add(entry);
  }

  delete(id: number): boolean {
    if (this.size === 0) return false;
    const slot = id & (this.slots.length - 1);
    if (this.slots[slot]?.id === id) this.slots[slot] = undefined;
    else if (!this.displaced.delete(id)) return false;
    this.size--;
    return true;
  }

  /** A copy, in no particular order. */
  values(): T[] {
    if (this.size === 0) return [];
    const entries = [...this.displaced.values()];
    for (const entry of this.slots) if (entry !== undefined) entries.push(entry);
    return entries;
  }

  /** Returns what was in the table. */
  clear(): T[] {
    const entries = this.values();
    this.slots.fill(undefined);
    this.displaced.clear();
    this.size = 0;
    return entries;
  }
}
