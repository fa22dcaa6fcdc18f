const SLOT_COUNT = 1024;

/**
 * Entries by id, for ids that are handed out in sequence and mostly end soon. A `Map` under such churn keeps making new
 * tables, which the collector must then copy. Here only an entry that outlives its slot's turn goes into one.
 */
export class IdTable<T extends { readonly id: number }> {
  size = 0;
  /** Made on first use, so that an idle connection stays small. */
  private slots: (T | undefined)[] = [];
  private readonly displaced = new Map<number, T>();

  get(id: number): T | undefined {
    if (this.size === 0) return undefined;
    const entry = this.slots[id & (SLOT_COUNT - 1)];
    if (entry !== undefined && entry.id === id) return entry;
    return this.displaced.size === 0 ? undefined : this.displaced.get(id);
  }

  has(id: number): boolean {
    return this.get(id) !== undefined;
  }

  /** The id must not be in the table. */
  add(entry: T): void {
    if (this.slots.length === 0) this.slots = new Array<T | undefined>(SLOT_COUNT).fill(undefined);
    const slot = entry.id & (SLOT_COUNT - 1);
    const older = this.slots[slot];
    if (older !== undefined) this.displaced.set(older.id, older);
    this.slots[slot] = entry;
    this.size++;
  }

  delete(id: number): boolean {
    const slot = id & (SLOT_COUNT - 1);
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
