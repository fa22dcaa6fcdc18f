import type { ErrorCode } from '../../api/errors.js';
import { Slot } from '../store/layout.js';
import type { Frame } from '../wire/frame.js';
import type { Table } from '../store/table.js';
import { NO_NODE } from './routes.js';

/** Where answers go: a link, or a session's ring. */
export interface Outlet {
  /** Whether it has so much to get rid of that a large answer should wait. */
  readonly isBusy: boolean;
}

/** Someone on this node who wants a record to itself. */
export abstract class Waiter {
  queue: Queue | undefined = undefined;
  earlier: Waiter | undefined = undefined;
  later: Waiter | undefined = undefined;
  /** It wants the record wherever that is. It is served before the record leaves, or goes after it, and ends with its generation. */
  isVisitor = false;
  /** For whoever looks at the queue: who waits, or 0 for the node itself, and since which `stampMs`. */
  session = 0;
  caller = 0;
  sinceMs = 0;
  /** For one whose answer may be large. It is not served while that is busy. */
  outlet: Outlet | undefined = undefined;

  constructor(
    /** It is refused with `BUSY` if the record is held or waited for. */
    readonly impatient: boolean,
    /** It replaces the value unseen, so it needs no room for the old one. */
    readonly overwrites: boolean,
    /** It frees more than it takes, so a full table does not turn it away. */
    readonly deletes: boolean,
  ) {}

  /** The record is seized and has a new fence. The waiter changes it now, or hands it to its session. */
  abstract serve(slot: number, lockEpoch: number): void;
  abstract refuse(code: ErrorCode): void;
  /** For a visitor, when the record has left. */
  moveOn?(slot: number): void;
}

/** What is under way for one record on this node. A record at rest has none. */
export class Queue {
  slot = 0;
  first: Waiter | undefined = undefined;
  last: Waiter | undefined = undefined;
  /** The node that gets the record after this one. */
  next = NO_NODE;
  /** This node is in the lmaster's queue. */
  requested = false;
  /** The try that is on its way. Nothing else is asked until it is answered. */
  trying: Waiter | undefined = undefined;
  /** The record was offered, and is fetched even if nobody waits. */
  invited = false;
  /** Until then, local waiters go before `next`. */
  turnEndsAtMs = 0;
  /** The record has just arrived, and serves one waiter however late that is. */
  owesTurn = false;
  /** It was wanted back as soon as it had left. It stays for the whole turn, even while nobody holds it. */
  lingers = false;
  countAtArrival = 0;
  hadSecondTurn = false;
  visitorCount = 0;
  /** The visitors that were here when the turn ended have been served. */
  hasServedVisitors = false;
  /** Replies that their callers have yet to confirm. The record stays until they have. */
  pins = 0;
  /** A probe that waits for the record to be free to leave. */
  probe: Frame | undefined = undefined;
  /** Lmaster: requests that wait for a probe to end, the probe's own first. Tries are complemented. */
  parked: number[] | undefined = undefined;
  /** Lmaster: nodes that have yet to confirm a purge, and the RSN's count when it began. */
  purgesDue = 0;
  purgedCount = 0;
  /** Lmaster: nodes that have emptied their copy in this purge, and have yet to be told to drop it. */
  readonly emptiedNodes: number[] = [];

  constructor(readonly id: number) {}

  push(waiter: Waiter): void {
    waiter.queue = this;
    if (waiter.isVisitor) this.visitorCount++;
    waiter.earlier = this.last;
    if (this.last === undefined) this.first = waiter;
    else this.last.later = waiter;
    this.last = waiter;
  }

  remove(waiter: Waiter): void {
    if (waiter.earlier === undefined) this.first = waiter.later;
    else waiter.earlier.later = waiter.later;
    if (waiter.later === undefined) this.last = waiter.earlier;
    else waiter.later.earlier = waiter.earlier;
    waiter.queue = waiter.earlier = waiter.later = undefined;
    if (waiter.isVisitor) this.visitorCount--;
  }

  takeVisitors(): Waiter[] {
    const visitors: Waiter[] = [];
    for (let waiter = this.first; waiter !== undefined; waiter = waiter.later)
      if (waiter.isVisitor) visitors.push(waiter);
    for (const visitor of visitors) this.remove(visitor);
    return visitors;
  }

  /** Forgets all that involves other nodes. The local waiters stay. */
  forgetGeneration(): void {
    this.next = NO_NODE;
    this.requested = this.invited = this.owesTurn = this.lingers = false;
    this.trying = this.parked = this.probe = undefined;
    this.hasServedVisitors = false;
    if (this.visitorCount > 0) this.takeVisitors();
    if (this.purgesDue > 0) this.emptiedNodes.length = 0;
    this.purgesDue = 0;
  }

  get isIdle(): boolean {
    return (
      this.first === undefined &&
      this.next === NO_NODE &&
      !this.requested &&
      this.trying === undefined &&
      !this.lingers &&
      this.parked === undefined &&
      this.purgesDue === 0 &&
      this.pins === 0 &&
      this.probe === undefined
    );
  }
}

/** The queues of one shard. They are reused, so the steady path makes no garbage. */
export class Queues {
  private readonly all: Queue[] = [new Queue(0)];
  private readonly unused: Queue[] = [];

  constructor(private readonly table: Table) {}

  peek(slot: number): Queue | undefined {
    const id = this.table.index[slot + Slot.queue];
    return id === 0 ? undefined : this.all[id];
  }

  open(slot: number): Queue {
    let queue = this.peek(slot);
    if (queue !== undefined) return queue;
    queue = this.unused.pop();
    if (queue === undefined) this.all.push((queue = new Queue(this.all.length)));
    queue.slot = slot;
    this.table.index[slot + Slot.queue] = queue.id;
    return queue;
  }

  close(queue: Queue): void {
    this.table.index[queue.slot + Slot.queue] = 0;
    queue.slot = queue.pins = queue.visitorCount = 0;
    queue.forgetGeneration();
    this.unused.push(queue);
  }

  /** A copy, so queues may open and close while the caller walks it. One that has closed has slot 0. */
  active(): Queue[] {
    return this.all.filter((queue) => queue.slot !== 0);
  }
}
