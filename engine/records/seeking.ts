import type { Key } from '../store/key.js';
import type { Table } from '../store/table.js';
import { type Frame, head, NO_SLICE } from '../wire/frame.js';
import type { ShardContext } from './context.js';
import type { Directory } from './directory.js';
import { expect, Flag, Peer } from '../wire/peer-frames.js';
import { Mark, Note } from './notes.js';
import type { Ownership } from './ownership.js';
import type { Link } from './routes.js';

const ROUTING_FLAGS = Flag.toTail | Flag.toAnchor;

/**
 * Takes a frame to a record's present owner, which need not be the last node in its queue. The frame tries that node
 * first, and otherwise follows the record's trail: each node knows where it last sent the record, and links keep order.
 */
export class Seeking {
  private readonly table: Table;

  constructor(
    private readonly context: ShardContext,
    private readonly directory: Directory,
    private readonly ownership: Ownership,
  ) {
    this.table = context.table;
    // By way of the loopback, so that it does not run inside the step that freed the record.
    ownership.onProbeResumed = (probe) => context.routes.loopback.writeFrame(probe);
  }

  isForLmaster(frame: Frame): boolean {
    return (frame.flags & ROUTING_FLAGS) !== 0;
  }

  /** The lmaster's step. Returns false if the record does not exist. */
  direct(frame: Frame, key: Key): boolean {
    const slot = this.directory.lookUp(key);
    if (slot === 0) return false;
    const node = (frame.flags & Flag.toTail) !== 0 ? this.directory.tailOf(slot) : this.directory.anchorOf(slot);
    frame.flags &= ~ROUTING_FLAGS;
    this.context.routes.to(node, key.partition).writeFrame(frame);
    return true;
  }

  hasTrail(slot: number): boolean {
    return slot !== 0 && this.context.isMarked(slot, Mark.trail);
  }

  /** Where a new frame for the owner goes first, and its flags. */
  firstHop(key: Key, slot: number): [Link, number] {
    const { routes } = this.context;
    return this.hasTrail(slot)
      ? [routes.to(this.table.index[slot + Note.marks] & Mark.sentTo, key.partition), 0]
      : [routes.toLmaster(key.partition), Flag.toTail];
  }

  /** Sends the frame after the record, or by way of the lmaster to the start of the trail. */
  follow(frame: Frame, key: Key, slot: number): void {
    const routes = this.context.routes;
    if (this.hasTrail(slot)) {
      return routes.to(this.table.index[slot + Note.marks] & Mark.sentTo, key.partition).writeFrame(frame);
    }
    frame.flags |= Flag.toAnchor;
    routes.toLmaster(key.partition).writeFrame(frame);
  }

  /** A try succeeds only if the record is free at every node that is still to get it. */
  onProbe(frame: Frame, key: Key): void {
    if (this.isForLmaster(frame)) return expect(this.direct(frame, key), 'a probe for no record');
    const { table, context } = this;
    const { self } = context.routes;
    const slot = table.find(key);
    const waiter = slot === 0 ? undefined : context.queues.peek(slot)?.first;
    if (waiter !== undefined && frame.node !== self && !waiter.impatient) {
      this.endProbe(key, 0);
      // The waiter may have been held up for this probe.
      return this.ownership.advance(context.queues.open(slot));
    }
    if (slot === 0 || !table.isOwned(slot)) return this.follow(frame, key, slot);
    const queue = context.queues.open(slot);
    const { owner } = queue;
    if (frame.node === self || waiter !== undefined || owner.hold !== undefined || !table.seize(slot)) {
      this.endProbe(key, 0);
    } else if (this.ownership.isTiedDown(queue)) {
      owner.probe = frame.clone();
    } else if (!owner.hasSuccessor && frame.a === self) {
      this.ownership.passOn(queue, frame.node, Flag.tried);
      this.endProbe(key, Flag.moved);
    } else {
      // If the lmaster's word of the next node is still on its way, the probe goes round once more.
      if (owner.hasSuccessor) this.ownership.passOn(queue, owner.next, 0);
      this.follow(frame, key, slot);
    }
    this.ownership.advance(queue);
  }

  private endProbe(key: Key, flags: number): void {
    this.context.routes.toLmaster(key.partition).write(head(Peer.probed, flags), 0, 0, 0, key, NO_SLICE);
  }
}
