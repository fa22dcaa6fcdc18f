/** Items under small ids that are reused. Unlike a Map, it makes no garbage as they come and go. Ids start at 1. */
export class Numbered<T> {
  size = 0;
  private readonly items: (T | undefined)[] = [undefined];
  private readonly freeIds: number[] = [];

  add(item: T): number {
    const id = this.freeIds.pop() ?? this.items.length;
    this.items[id] = item;
    this.size++;
    return id;
  }

  get(id: number): T | undefined {
    return this.items[id];
  }

  delete(id: number): void {
    this.items[id] = undefined;
    this.freeIds.push(id);
    this.size--;
  }

  /** A copy. */
  values(): T[] {
    return this.items.filter((item) => item !== undefined);
  }
}
