import { Slot } from '../store/layout.js';
import { head, NO_SLICE } from '../wire/frame.js';
import type { ShardContext } from './context.js';
import type { Replication } from './replication/replication.js';
import { Peer } from '../wire/peer-frames.js';

/** Records that are offered and not yet gone. It bounds what the heirs queue and what the links buffer. */
const OFFERS_MAX = 4096;
const OFFER_BYTES_MAX = 32 * 1024 * 1024;

/**
 * A leaving shard offers each of its records to the record's lmaster, which asks for it like any other node. So a node
 * that leaves in good order loses nothing (invariant R7).
 */
export class Handover {
  private isOffering = false;
  private cursor = 0;
  private offered: number[] = [];

  constructor(
    private readonly context: ShardContext,
    private readonly replication: Pick<Replication, 'whenDispensable'>,
  ) {}

  start(): void {
    this.isOffering = true;
    this.cursor = this.context.table.firstSlot;
    this.offered = [];
    // This node has no lease, so it renews no hold, and their clients cannot wait for the rest of the table.
    const { table, routes, queues } = this.context;
    for (const { slot, owner } of routes.hasHeirs ? queues.active() : [])
      if ((owner.hold ?? owner.proposal?.hold) !== undefined && table.isOwned(slot)) this.send(slot);
  }

  private send(slot: number): void {
    const { table, routes } = this.context;
    routes.toLmaster(table.partitionOf(slot)).write(head(Peer.offer), 0, 0, 0, table.keyOf(slot), NO_SLICE);
  }

  abandon(): void {
    this.isOffering = false;
  }

  /** Visits up to `slotsMax` slots. Returns whether there is more to do without waiting for anyone. */
  work(slotsMax: number): boolean {
    return this.isOffering && this.offer(slotsMax);
  }

  private offer(slotsMax: number): boolean {
    const { table, routes } = this.context;
    if (routes.links.some((link) => link.congested)) return false;
    this.offered = this.offered.filter((slot) => table.isOwned(slot));
    let bytes = this.offered.reduce((sum, slot) => sum + table.valueLength(slot), 0);
    for (; this.cursor < table.slotsEnd && routes.hasHeirs; this.cursor += Slot.words) {
      if (this.offered.length >= OFFERS_MAX || bytes >= OFFER_BYTES_MAX) return false;
      if (slotsMax-- === 0) return true;
      const slot = this.cursor;
      if (!table.isOwned(slot)) continue;
      this.send(slot);
      this.offered.push(slot);
      bytes += table.valueLength(slot);
    }
    if (this.offered.length > 0) return false;
    this.isOffering = false;
    const { context, replication } = this;
    context.flushLinks(() => replication.whenDispensable(() => context.env.handedOver(routes.generation)));
    return false;
  }
}
