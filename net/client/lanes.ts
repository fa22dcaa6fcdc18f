import { Ask } from '../protocol/frames.js';
import type { Request } from './request.js';

/** Of a request that need not keep its place among others. */
export const NO_LANE = -1;

/**
 * Keeps the calls on one key in their order while links come and go. Keys share lanes. A lane's open requests are on one
 * link, and it moves to another only once they have ended.
 */
export class Lanes<Link> {
  /** On all links, in a lane or not. */
  openCount = 0;
  private readonly open: Int32Array;
  /** The writes of locks that are on another link than their lane. */
  private readonly strays: Int32Array;
  private readonly parked: Int32Array;
  private readonly parkedLocks: Int32Array;
  private readonly links: (Link | undefined)[];

  constructor(
    count: number,
    /** A lane with parked requests may be free to move. */
    private readonly onFree: () => void,
  ) {
    this.open = new Int32Array(count);
    this.strays = new Int32Array(count);
    this.parked = new Int32Array(count);
    this.parkedLocks = new Int32Array(count);
    this.links = new Array<Link | undefined>(count).fill(undefined);
  }

  /** Undefined if the lane has no open request. */
  linkOf(lane: number): Link | undefined {
    return this.links[lane];
  }

  hasParked(lane: number): boolean {
    return this.parked[lane] > 0;
  }

  hasParkedOnlyLocks(lane: number): boolean {
    return this.parked[lane] === this.parkedLocks[lane];
  }

  /** Whether a request on this link could overtake an earlier one. */
  isBusyElsewhere(lane: number, link: Link): boolean {
    return this.strays[lane] > 0 || (this.open[lane] > 0 && this.links[lane] !== link);
  }

  enter(request: Request, link: Link): void {
    const { lane } = request;
    this.openCount++;
    if (lane === NO_LANE) return;
    request.isStray = this.open[lane] > 0 && this.links[lane] !== link;
    if (request.isStray) this.strays[lane]++;
    else if (this.open[lane]++ === 0) this.links[lane] = link;
  }

  leave({ lane, isStray }: Request): void {
    this.openCount--;
    if (lane === NO_LANE) return;
    const left = isStray ? --this.strays[lane] : --this.open[lane];
    if (left > 0) return;
    if (!isStray) this.links[lane] = undefined;
    if (this.parked[lane] > 0) this.onFree();
  }

  countParked({ lane, type }: Request, change: 1 | -1): void {
    if (lane === NO_LANE) return;
    this.parked[lane] += change;
    if (type === Ask.lock) this.parkedLocks[lane] += change;
  }
}
