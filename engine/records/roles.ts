// The three roles that a node can have for a record. Each queue has one object for each, which is reused with it.
import { assert } from '../assert.js';
import type { Frame } from '../wire/frame.js';
import type { Hold } from './replication/hold.js';
import type { Proposal } from './replication/proposal.js';
import { NO_NODE } from './routes.js';

/** The node wants a record that is elsewhere. */
export class AskerState<Waiter> {
  /** This node is in the lmaster's queue. */
  requested = false;
  /** The try that is on its way. Nothing else is asked until it is answered. */
  trying: Waiter | undefined = undefined;
  /** The record was offered, and is fetched even if nobody waits. */
  invited = false;

  get awaitsAnswer(): boolean {
    return this.requested || this.trying !== undefined;
  }

  invite(): void {
    this.invited = true;
  }

  beginRequest(): void {
    this.requested = true;
  }

  beginTry(waiter: Waiter): void {
    this.trying = waiter;
  }

  onGranted(answersTry: boolean): void {
    if (answersTry) this.trying = undefined;
    else this.requested = false;
    this.invited = false;
  }

  onTryRefused(): void {
    this.trying = undefined;
  }

  onRequestRefused(): void {
    this.requested = false;
    this.invited = false;
  }

  forgetGeneration(): void {
    this.requested = false;
    this.trying = undefined;
    this.invited = false;
  }
}

/** The record's stay on this node. `next` and `lingers` may be set while the record is still on its way here. */
export class OwnerState {
  /** The node that gets the record after this one. */
  next = NO_NODE;
  /** Until then, local waiters go before `next`. */
  turnEndsAtMs = 0;
  /** The record has just arrived, and serves one waiter however late that is (invariant R2). */
  owesTurn = false;
  /** It was wanted back as soon as it had left. It stays for the whole turn, even while nobody holds it. */
  lingers = false;
  countAtArrival = 0;
  hadSecondTurn = false;
  /** The visitors that were here when the turn ended have been served. */
  hasServedVisitors = false;
  /** Replies that their callers have yet to confirm. The record stays until they have. */
  pins = 0;
  /** A probe that waits for the record to be free to leave. */
  probe: Frame | undefined = undefined;
  /** Of a replicated record. These two outlast a generation. */
  hold: Hold | undefined = undefined;
  proposal: Proposal | undefined = undefined;

  get hasSuccessor(): boolean {
    return this.next !== NO_NODE;
  }

  /** Whether it matters when the turn ends. */
  get isTimed(): boolean {
    return this.next !== NO_NODE || this.lingers;
  }

  get isIdle(): boolean {
    return (
      !this.isTimed &&
      this.pins === 0 &&
      this.probe === undefined &&
      this.hold === undefined &&
      this.proposal === undefined
    );
  }

  /** A record that lingers keeps the turn that it has. */
  setSuccessor(node: number, turnEndsAtMs: number): void {
    this.next = node;
    if (!this.lingers) this.turnEndsAtMs = turnEndsAtMs;
  }

  /** `count` is that of the record's RSN. */
  arrive(count: number, hasWaiters: boolean): void {
    this.owesTurn = hasWaiters;
    this.countAtArrival = count;
    this.hadSecondTurn = false;
  }

  lingerForSecondTurn(endsAtMs: number): void {
    this.hadSecondTurn = true;
    this.turnEndsAtMs = endsAtMs;
  }

  /** The stay gets no further turn. */
  endLingeringTurn(): void {
    this.lingers = false;
    this.hadSecondTurn = true;
  }

  /** The record is not coming after all. */
  cancelLingering(): void {
    this.lingers = false;
  }

  depart(): void {
    this.next = NO_NODE;
    this.lingers = false;
    this.owesTurn = false;
    this.hasServedVisitors = false;
  }

  pin(): void {
    this.pins++;
  }

  unpin(): void {
    assert(this.pins > 0, 'B5: a record stays until the reply to each call that changed it is confirmed');
    this.pins--;
  }

  /** For a queue that closes. */
  forgetRecord(): void {
    this.pins = 0;
    this.hold = undefined;
    this.proposal = undefined;
  }

  /** The pins stay, since their replies are repeated in the next generation. */
  forgetGeneration(): void {
    this.depart();
    this.probe = undefined;
  }
}

/** What the record's lmaster has under way: a probe for a try, or the purge of an empty record. */
export class LmasterState {
  /** Requests that wait for a probe to end, the probe's own first. Tries are complemented. */
  parked: number[] | undefined = undefined;
  /** Nodes that have yet to confirm a purge. */
  purgesDue = 0;
  /** The count of the record's RSN when the purge began. */
  purgedCount = 0;
  /** Nodes that have emptied their copy in this purge, and have yet to be told to drop it. */
  private readonly emptiedNodes: number[] = [];

  get isIdle(): boolean {
    return this.parked === undefined && this.purgesDue === 0;
  }

  get isPurging(): boolean {
    return this.purgesDue > 0 || this.emptiedNodes.length > 0;
  }

  beginProbe(asker: number): void {
    this.parked = [~asker];
  }

  endProbe(): void {
    this.parked = undefined;
  }

  beginPurge(count: number): void {
    assert(!this.isPurging, 'R6: a record has one purge at a time');
    this.purgedCount = count;
  }

  onPurgeSent(): void {
    this.purgesDue++;
  }

  onPurged(node: number, keepsEmptyCopy: boolean): void {
    if (keepsEmptyCopy) this.emptiedNodes.push(node);
    this.purgesDue--;
  }

  takeEmptiedNodes(): number[] {
    return this.emptiedNodes.splice(0).reverse();
  }

  forgetGeneration(): void {
    this.parked = undefined;
    if (this.purgesDue > 0) this.emptiedNodes.length = 0;
    this.purgesDue = 0;
  }
}
