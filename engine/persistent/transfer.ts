import { changeBytes } from '../../api/limits.js';
import { type Field, nameOf, packFields, unpackFields } from '../../api/operations.js';
import { isLastAcknowledged } from './catch-up.js';
import { commonSequence, descendsFrom, hasAcknowledgedBeyond } from './history.js';
import { bytesToStore } from './room.js';
import { type CopyAnswer, type CopyRequest, jsonField } from './schemas.js';
import { type Draft, type Head, isSameStamp, type LoggedStore } from './store.js';

/** A source that is still ahead after this many rounds is asked to pause for the last. */
const ROUNDS_BEFORE_HOLD = 3;
const KEYS_PER_REQUEST = 1024;
/** What the objects for one change take in memory. */
const ENTRY_OVERHEAD_BYTES = 256;

/** A transfer's surroundings in one generation. Whatever waits rejects when that ends. */
export interface Source {
  ask(request: CopyRequest, argument?: Uint8Array): Promise<CopyAnswer & { data: Field; next: Field }>;
  /** Runs `body` while no commit is under way. */
  whileHeld(body: () => Promise<void>): Promise<void>;
  onDisk<T>(step: () => Promise<T>): Promise<T>;
  /** Rejects with `FULL`. */
  checkRoom(bytes: number, isForDraft: boolean): Promise<void>;
  onSetAside(path: string): void;
}

/** The source's end. It keeps nothing, so any member of the write set can take over. */
export function answerCopyRequest(store: LoggedStore, name: string, request: CopyRequest, argument: Field): Field[] {
  const head = store.headOf(name);
  switch (request.want) {
    case 'head':
      return [jsonField({ head, usedBytes: store.usedBytes(name) })];
    case 'keys': {
      const found = store.keysAfter(name, request.after);
      return [jsonField({ head, through: found?.through }), packFields(found?.keys ?? [])];
    }
    case 'page': {
      const { entries, next } = store.page(name, argument ?? new Uint8Array());
      return [jsonField({ head }), entries, next];
    }
    case 'values': {
      const changes: Field[] = [];
      let bytes = 0;
      for (const key of unpackFields(argument)) {
        if (key === undefined) break;
        const value = store.read(name, key);
        bytes += changeBytes(key, value);
        if (bytes > store.bounds.pageBytes && changes.length > 0) break;
        changes.push(key, value);
      }
      return [jsonField({ head }), packFields(changes)];
    }
  }
}

/** What has been fetched is of no use any more. */
class Overtaken extends Error {
  constructor(readonly needsWholeCopy: boolean) {
    super();
  }
}

/**
 * Brings one copy level with a source that goes on committing. The source's log names the keys that have changed, and
 * their present values are fetched. That is a mix of many moments, until a round finds nothing new: then it is exactly
 * the source's last commit. Only then does the local copy change, in one step.
 *
 * The values gather in memory, or beyond the bounds in a draft that also gets every page. A transfer goes on in a later
 * generation, from any source that has the last commit that it has seen.
 */
export class Transfer {
  private readonly own: Head;
  /** The source's latest. Every value that has been fetched is from a commit on the way to it. */
  private seen: Head | undefined = undefined;
  /** The keys of the commits up to this one have been fetched, or are owed. */
  private through = 0;
  private owed: Uint8Array[] = [];
  private changes = new Map<string, [Uint8Array, Field]>();
  private changedBytes = 0;
  private needsWholeCopy = false;
  private draft: Draft | undefined = undefined;
  private cursor: Field = undefined;

  constructor(
    private readonly store: LoggedStore,
    readonly name: string,
  ) {
    this.own = store.headOf(name);
  }

  /** Returns false, and can be run again, if it would take a whole copy and may not. */
  async run(source: Source, mayCopyWhole: boolean): Promise<boolean> {
    while (mayCopyWhole || !this.needsWholeCopy) {
      try {
        await this.fetch(source);
        await this.finish(source);
        return true;
      } catch (error) {
        if (!(error instanceof Overtaken)) throw error;
        await source.onDisk(() => this.reset(error.needsWholeCopy));
      }
    }
    return false;
  }

  /** A disk step. A draft that has met a full disk gives its room back this way. */
  async reset(needsWholeCopy = this.needsWholeCopy): Promise<void> {
    const { draft } = this;
    this.seen = undefined;
    this.draft = undefined;
    this.cursor = undefined;
    this.owed = [];
    this.changes = new Map();
    this.changedBytes = 0;
    this.needsWholeCopy = needsWholeCopy;
    await draft?.discard();
  }

  get hasDraft(): boolean {
    return this.draft !== undefined;
  }

  private get isLevel(): boolean {
    return this.owed.length === 0 && this.through === this.seen?.stamp.sequence;
  }

  private async fetch(source: Source): Promise<void> {
    if (this.seen === undefined) await this.begin(source);
    await this.follow(source);
    while (this.cursor !== undefined) {
      const { data, next } = await this.ask(source, { want: 'page' }, this.cursor);
      await this.take(source, data, () => {
        this.cursor = next;
      });
      // The source's log need reach back only one page, however long the copy takes.
      if (!this.isLevel) await this.follow(source);
    }
    for (let round = 0; round < ROUNDS_BEFORE_HOLD && !this.isLevel; round++) await this.follow(source);
    if (this.isLevel) return;
    await source.whileHeld(async () => {
      while (!this.isLevel) await this.follow(source);
    });
  }

  private async begin(source: Source): Promise<void> {
    const { store, name, own } = this;
    const { head, usedBytes = 0 } = await source.ask({ want: 'head' });
    if (this.needsWholeCopy) {
      await source.checkRoom(usedBytes, true);
      return source.onDisk(async () => {
        this.draft = await store.startDraft(name);
        this.cursor = new Uint8Array();
        this.through = head.stamp.sequence;
        this.seen = head;
      });
    }
    const common = commonSequence(own, head);
    if (this.mustBeKept(head) || (common === 0 && usedBytes > store.bounds.patchBytes)) throw new Overtaken(true);
    // Commits of its own that the cluster went on without are undone by fetching their keys too.
    for (let sequence = common; sequence < own.stamp.sequence;) {
      const found = store.keysAfter(name, sequence);
      if (found === undefined) throw new Overtaken(true);
      this.owed = this.owed.concat(found.keys);
      sequence = found.through;
    }
    this.through = common;
    this.seen = head;
  }

  private mustBeKept(head: Head): boolean {
    return hasAcknowledgedBeyond(this.own, isLastAcknowledged(this.store, this.name), head);
  }

  private async ask(source: Source, request: CopyRequest, argument?: Uint8Array): ReturnType<Source['ask']> {
    const answer = await source.ask(request, argument);
    if (!descendsFrom(answer.head, (this.seen as Head).stamp)) throw new Overtaken(false);
    this.seen = answer.head;
    return answer;
  }

  /** One round: the next stretch of the source's log, and the values of its keys. */
  private async follow(source: Source): Promise<void> {
    const { data, through } = await this.ask(source, { want: 'keys', after: this.through });
    if (through === undefined) throw new Overtaken(true);
    const keys = [...this.owed, ...unpackFields(data).filter((key) => key !== undefined)];
    this.owed = [...new Map(keys.map((key) => [nameOf(key), key])).values()];
    this.through = through;
    while (this.owed.length > 0) {
      const wanted = this.owed.slice(-KEYS_PER_REQUEST).reverse();
      const { data: changes } = await this.ask(source, { want: 'values' }, packFields(wanted));
      const count = Math.min(wanted.length, unpackFields(changes).length >> 1);
      await this.take(source, changes, () => {
        this.owed.length -= count;
      });
    }
  }

  /** `advance` runs within the disk's step, so that the next generation finds the two agreeing. */
  private async take(source: Source, changes: Field, advance: () => unknown): Promise<void> {
    const { draft } = this;
    if (draft !== undefined) {
      return source.onDisk(async () => {
        await draft.write(changes ?? new Uint8Array());
        advance();
      });
    }
    const fields = unpackFields(changes);
    for (let i = 0; i < fields.length; i += 2) {
      const [key, value] = [fields[i], fields[i + 1]];
      if (key === undefined) continue;
      const former = this.changes.get(nameOf(key));
      this.changedBytes +=
        changeBytes(key, value) + (former === undefined ? ENTRY_OVERHEAD_BYTES : -changeBytes(...former));
      // Copies, since a view would keep its whole frame alive.
      this.changes.set(nameOf(key), [key.slice(), value?.slice()]);
    }
    advance();
    if (this.changedBytes > this.store.bounds.patchBytes) throw new Overtaken(true);
  }

  private async finish(source: Source): Promise<void> {
    const { store, name, draft } = this;
    const head = this.seen as Head;
    if (draft !== undefined) {
      const path = await source.onDisk(() => draft.finish(head, this.mustBeKept(head)));
      if (path !== undefined) source.onSetAside(path);
    } else if (!isSameStamp(head.stamp, this.own.stamp)) {
      const changes = packFields([...this.changes.values()].flat());
      await source.checkRoom(bytesToStore(changes), false);
      await source.onDisk(() => store.patch(name, head, changes, !descendsFrom(head, this.own.stamp)));
    }
  }

  /** Whether the local copy is still the one that this started from. */
  get isCurrent(): boolean {
    return isSameStamp(this.own.stamp, this.store.headOf(this.name).stamp);
  }
}
