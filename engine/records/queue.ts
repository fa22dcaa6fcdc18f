import type { ErrorCode } from '../../api/errors.js';
import { Slot } from '../store/layout.js';
import type { Table } from '../store/table.js';
import { AskerState, LmasterState, OwnerState } from './roles.js';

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
  /** It shows nothing before a proposal of its own has taken effect, so it need not wait for a record's first backup. */
  proposes = false;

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

/**
 * What is under way for one record on this node: its local waiters in order of arrival (invariant R2), and the state
 * of each role. A node can have all three roles at once. A record at rest has no queue.
 */
export class Queue {
  slot = 0;
  first: Waiter | undefined = undefined;
  last: Waiter | undefined = undefined;
  visitorCount = 0;
  readonly asker = new AskerState<Waiter>();
  readonly owner = new OwnerState();
  readonly lmaster = new LmasterState();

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
    waiter.queue = undefined;
    waiter.earlier = undefined;
    waiter.later = undefined;
    if (waiter.isVisitor) this.visitorCount--;
  }

  takeVisitors(): Waiter[] {
    const visitors: Waiter[] = [];
    for (let waiter = this.first; waiter !== undefined; waiter = waiter.later)
      if (waiter.isVisitor) visitors.push(waiter);
    for (const visitor of visitors) this.remove(visitor);
    return visitors;
  }

  /** Empties the queue, and returns its waiters in their order. */
  takeAll(): Waiter[] {
    const waiters: Waiter[] = [];
    for (let waiter = this.first; waiter !== undefined; waiter = this.first) {
      this.remove(waiter);
      waiters.push(waiter);
    }
    return waiters;
  }

  /** Forgets all that involves other nodes (invariant C3). The local waiters stay. */
  forgetGeneration(): void {
    this.asker.forgetGeneration();
    this.owner.forgetGeneration();
    this.lmaster.forgetGeneration();
    if (this.visitorCount > 0) this.takeVisitors();
  }

  get isIdle(): boolean {
    return this.first === undefined && !this.asker.awaitsAnswer && this.owner.isIdle && this.lmaster.isIdle;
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

  byId(id: number): Queue | undefined {
    return this.all[id];
  }

  open(slot: number): Queue {
    let queue = this.peek(slot);
    if (queue !== undefined) return queue;
    queue = this.unused.pop();
    if (queue === undefined) {
      queue = new Queue(this.all.length);
      this.all.push(queue);
    }
    queue.slot = slot;
    this.table.index[slot + Slot.queue] = queue.id;
    return queue;
  }

  close(queue: Queue): void {
    this.table.index[queue.slot + Slot.queue] = 0;
    queue.slot = 0;
    queue.visitorCount = 0;
    queue.owner.forgetRecord();
    queue.forgetGeneration();
    this.unused.push(queue);
  }

  /** A copy, so queues may open and close while the caller walks it. One that has closed has slot 0. */
  active(): Queue[] {
    return this.all.filter((queue) => queue.slot !== 0);
  }
}
