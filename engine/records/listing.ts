import { packFields } from '../../api/operations.js';
import { Slot } from '../store/layout.js';
import { DATABASE_ID_BYTES, type Frame, head, NO_SLICE, type Slice } from '../wire/frame.js';
import type { ShardContext } from './context.js';
import { expect, idAfter, Peer } from '../wire/peer-frames.js';
import type { Outlet } from './queue.js';
import type { Link } from './routes.js';

const SLOTS_PER_PAGE = 8192;
const PAGE_BYTES = 32 * 1024;
/** Pages that are asked for and have not come, whether or not anyone still wants them. */
const PAGES_DUE_MAX = 256;

/** Where a traversal stands in one shard's part of the keys. It is good for one generation. */
export interface ListCursor {
  generation: number;
  link: number;
  /** Counted from the table's first slot. */
  slot: number;
}

interface PendingPage {
  database: Slice;
  cursor: ListCursor;
  /** `next` is undefined after the last page. `keys` are packed fields. */
  answer(next: ListCursor | undefined, keys: Uint8Array): void;
  outlet: Outlet;
  /** It has been answered or withdrawn. */
  isOver: boolean;
}

/**
 * Lists a database's keys from the lmasters' directories. An entry there stays in its slot however the record moves,
 * so a key that exists throughout is listed once. A new generation starts the list again.
 */
export class Listing {
  private readonly unsent = new Set<PendingPage>();
  private readonly sent = new Map<number, PendingPage>();
  private waitsForRoom = false;
  private lastId = 0;

  constructor(private readonly context: ShardContext) {}

  /** Returns a function that withdraws the request, if it is not too late. */
  ask(database: Slice, cursor: ListCursor, outlet: Outlet, answer: PendingPage['answer']): () => boolean {
    const page = { database: database.clone(), cursor, answer, outlet, isOver: false };
    this.unsent.add(page);
    this.send(page);
    return () => {
      if (page.isOver) return false;
      page.isOver = true;
      this.unsent.delete(page);
      return true;
    };
  }

  work(): void {
    if (this.waitsForRoom) this.resume();
  }

  resume(): void {
    this.waitsForRoom = false;
    for (const page of this.unsent) {
      this.send(page);
      if (this.waitsForRoom && this.sent.size >= PAGES_DUE_MAX) return;
    }
  }

  private send(page: PendingPage): void {
    const { routes, shardIndex, shardCount } = this.context;
    if (this.sent.size >= PAGES_DUE_MAX || page.outlet.isBusy) {
      this.waitsForRoom = true;
      return;
    }
    const isValid = page.cursor.generation === routes.generation && routes.links[page.cursor.link] !== undefined;
    if (!isValid) page.cursor = { generation: routes.generation, link: 0, slot: 0 };
    const link = routes.links[page.cursor.link];
    // Without its lease the node may be in a generation that the others have left, and whose lists lack their keys.
    if (!link.open || !this.context.leaseRunsOrRetry()) return;
    this.lastId = idAfter(this.lastId);
    this.unsent.delete(page);
    this.sent.set(this.lastId, page);
    const slot = Math.max(0, page.cursor.slot);
    link.write(head(Peer.list), this.lastId, slot, shardIndex | (shardCount << 8), page.database, NO_SLICE);
  }

  onList(frame: Frame, from: Link): void {
    const { table } = this.context;
    const [shardIndex, shardCount] = [frame.c & 0xff, frame.c >> 8];
    expect(frame.b >= 0 && frame.key.length === DATABASE_ID_BYTES, 'a malformed request for keys');
    const { words } = frame.key.memory;
    const keys: Uint8Array[] = [];
    let slot = table.firstSlot + frame.b * Slot.words;
    const end = Math.min(table.slotsEnd, slot + SLOTS_PER_PAGE * Slot.words);
    for (let bytes = 0; slot < end && bytes < PAGE_BYTES; slot += Slot.words) {
      if (!table.isLive(slot) || !this.context.isListed(slot) || table.partitionOf(slot) % shardCount !== shardIndex)
        continue;
      const key = table.keyOf(slot);
      if (key.memory.words[key.at] !== words[frame.key.at] || key.memory.words[key.at + 1] !== words[frame.key.at + 1])
        continue;
      keys.push(key.view().subarray(DATABASE_ID_BYTES));
      bytes += key.length;
    }
    const next = slot < table.slotsEnd ? (slot - table.firstSlot) / Slot.words : -1;
    from.writeBytes(head(Peer.listed), frame.a, next, 0, undefined, packFields(keys));
  }

  onListed(frame: Frame): void {
    const page = this.sent.get(frame.a);
    this.sent.delete(frame.a);
    if (page === undefined || page.isOver) return;
    page.isOver = true;
    const { generation, link } = page.cursor;
    const next = frame.b >= 0 ? { generation, link, slot: frame.b } : { generation, link: link + 1, slot: 0 };
    page.answer(next.link < this.context.routes.links.length ? next : undefined, frame.value.view());
  }

  forgetGeneration(): void {
    for (const page of this.sent.values()) if (!page.isOver) this.unsent.add(page);
    this.sent.clear();
  }
}
