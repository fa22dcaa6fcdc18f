import type { Key } from '../store/key.js';
import type { Table } from '../store/table.js';
import { type Frame, head, NO_SLICE } from '../wire/frame.js';
import type { ShardContext } from './context.js';
import { expect, Flag, Peer } from '../wire/peer-frames.js';
import { FenceFloors } from './fence-floors.js';
import { Mark, Note } from './notes.js';
import type { Ownership } from './ownership.js';
import { slotFor } from './room.js';

/**
 * The lmaster's part. It remembers the last node that asked for each record and tells that node who comes next, so a
 * record goes straight from owner to owner, first come, first served (invariant R2).
 */
export class Directory {
  readonly floors = new FenceFloors();
  private readonly table: Table;

  constructor(
    private readonly context: ShardContext,
    private readonly ownership: Ownership,
  ) {
    this.table = context.table;
  }

  tailOf(slot: number): number {
    return this.table.index[slot + Note.tailAndAnchor] & 0xffff;
  }

  anchorOf(slot: number): number {
    return this.table.index[slot + Note.tailAndAnchor] >>> 16;
  }

  list(slot: number, tail: number, anchor: number): void {
    this.table.index[slot + Note.listedIn] = this.context.routes.generation;
    this.table.index[slot + Note.tailAndAnchor] = tail | (anchor << 16);
  }

  /** The slot of a record that exists, or 0. */
  lookUp(key: Key): number {
    const routes = this.context.routes;
    expect(routes.lmasterOf(key.partition) === routes.self, 'a frame for another lmaster');
    const slot = this.table.find(key);
    return slot !== 0 && this.context.isListed(slot) ? slot : 0;
  }

  onRequest(key: Key, asker: number, tries: boolean, flags = 0): void {
    const { routes, queues } = this.context;
    const slot = this.lookUp(key);
    if (slot === 0) return this.create(key, asker, (tries ? Flag.tried : 0) | (flags & Flag.forced));
    const parked = queues.peek(slot)?.lmaster.parked;
    if (parked !== undefined) {
      parked.push(tries ? ~asker : asker);
      return;
    }
    const tail = this.tailOf(slot);
    const link = routes.to(tail, key.partition);
    if (tries) {
      // The queue stands still until the probe ends, so a try that is refused has never been in it.
      queues.open(slot).lmaster.beginProbe(asker);
      link.write(head(Peer.probe, 0, asker), tail, 0, 0, key, NO_SLICE);
    } else {
      expect(tail !== asker, 'a request from the last node in the queue');
      this.list(slot, asker, this.anchorOf(slot));
      link.write(head(Peer.forward, 0, asker), 0, 0, 0, key, NO_SLICE);
    }
  }

  private create(key: Key, asker: number, flags: number): void {
    const routes = this.context.routes;
    const link = routes.to(asker, key.partition);
    const slot = slotFor(this.table, key, (flags & Flag.forced) !== 0);
    if (slot === 0) return link.write(head(Peer.refuse, flags | Flag.full), 0, 0, 0, key, NO_SLICE);
    this.list(slot, asker, asker);
    this.context.setMarks(slot, Mark.unshared, asker === routes.self ? Mark.unshared : 0);
    const count = this.floors.of(key.hash) + 1;
    link.write(head(Peer.grant, flags | Flag.created), 0, routes.generation, count, key, NO_SLICE);
  }

  /**
   * As a request to itself and its grant, in one step. Returns false unless this shard is the key's lmaster, takes
   * requests, has room, and knows nothing of the key.
   */
  createAtHome(key: Key): boolean {
    const { table, context } = this;
    const { routes } = context;
    if (routes.lmasterOf(key.partition) !== routes.self || !routes.loopback.open || routes.leaving) return false;
    const slot = table.insertIfAbsent(key);
    if (slot === 0) return false;
    this.list(slot, routes.self, routes.self);
    context.setMarks(slot, Mark.unshared, Mark.unshared);
    table.setRsn(slot, routes.generation, this.floors.of(key.hash) + 1);
    this.ownership.becomeOwner(slot);
    return true;
  }

  onProbed(frame: Frame, key: Key): void {
    const slot = this.lookUp(key);
    const queue = slot === 0 ? undefined : this.context.queues.peek(slot);
    const parked = queue?.lmaster.parked;
    expect(queue !== undefined && parked !== undefined, 'the end of no probe');
    const asker = ~parked[0];
    if ((frame.flags & Flag.moved) !== 0) this.list(slot, asker, this.anchorOf(slot));
    else this.context.routes.to(asker, key.partition).write(head(Peer.refuse, Flag.tried), 0, 0, 0, key, NO_SLICE);
    queue.lmaster.endProbe();
    for (const entry of parked.slice(1)) this.onRequest(key, entry < 0 ? ~entry : entry, entry < 0);
    this.ownership.advance(queue);
  }
}
