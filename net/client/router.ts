import type { RecordBackend, RepeatOptions } from '../../api/backend.js';
import { MainzError } from '../../api/errors.js';
import { PARTITION_COUNT } from '../../api/limits.js';
import { Operation, specOf, textOf } from '../../api/operations.js';
import { REPLICATED_PREFIX, TRUST_WAIT_MS } from '../../api/replication.js';
import type { LockOptions } from '../../api/types.js';
import { type DatabaseId, digestOfName, Key } from '../../engine/store/key.js';
import { head } from '../../engine/wire/frame.js';
import { Ask, AskFlag, DATABASES_MAX, DEFAULT_LEASE_MS, NO_ID, NO_TIMEOUT } from '../protocol/frames.js';
import { operationFlags, operationValue } from '../protocol/operation-encoding.js';
import { Backlog, type BacklogEnvironment } from './backlog.js';
import type { Calls } from './calls.js';
import type { EventLoop } from './event-loop.js';
import { Lanes, NO_LANE } from './lanes.js';
import type { Connected, Link } from './link.js';
import { type ClientSettings, Links, type LinksEnvironment } from './links.js';
import type { RemoteLock } from './remote-lock.js';
import { Request } from './request.js';
import { Subscriptions, type SubscriptionsEnvironment } from './subscriptions.js';

/** A routed client has a lane for each partition. Few will do for another, whose lanes seldom move. */
const PLAIN_LANE_COUNT = 64;
/** How long a call waits for earlier ones in its lane that a link has yet to answer or hand back. */
const ORDER_WAIT_MS_MAX = 2000;
/** A call with less time than this does not wait for its home to be dialled. */
const PATIENT_MS_MIN = 1000;
/** How long a call, or a lock, waits for another gateway before it goes to a draining one. */
const DETOUR_MS = 100;
const LOCK_DETOUR_MS = 500;
const REFUSALS_MIN = 3;

/** Made at the first call. The secret is for tables, and has no part in a partition. */
let hasher: Key | undefined;

/** Turns a client's calls into requests, and sends each on the link that suits it. */
export class Router implements LinksEnvironment, BacklogEnvironment, SubscriptionsEnvironment {
  readonly loop: EventLoop;
  readonly lanes: Lanes<Link>;
  readonly subscriptions = new Subscriptions(this);
  /** By number. The numbers hold on every link. */
  readonly databaseNames: Uint8Array[] = [];
  private readonly links: Links;
  private readonly backlog: Backlog;
  private readonly backends = new Map<string, RecordBackend>();
  /** The lanes below this are for keys. It is itself the lane of the calls that have no home. */
  private readonly keyLaneCount: number;
  private lastSequence = 0;
  private holdUsedAtMs = -Infinity;
  /** Set once calls are refused. */
  private closed: MainzError | undefined = undefined;

  constructor(
    first: Connected,
    private readonly settings: ClientSettings,
  ) {
    this.loop = settings.loop;
    this.keyLaneCount = settings.routes ? PARTITION_COUNT : PLAIN_LANE_COUNT;
    this.lanes = new Lanes(this.keyLaneCount + 1, () => this.onChange());
    this.backlog = new Backlog(this);
    this.links = new Links(settings, this);
    this.links.setMain(first);
  }

  get main(): Link | undefined {
    return this.links.main;
  }

  get usesHolds(): boolean {
    return this.loop.now() - this.holdUsedAtMs < TRUST_WAIT_MS;
  }

  database(name: string): RecordBackend {
    if (this.closed !== undefined) throw this.closed;
    const known = this.backends.get(name);
    if (known !== undefined) return known;
    if (this.backends.size === DATABASES_MAX)
      throw new MainzError('FULL', `a client may attach ${DATABASES_MAX} databases`);
    const number = this.databaseNames.push(Buffer.from(name)) - 1;
    for (const link of this.links.all) link.attach(number, this.databaseNames[number]);
    // The locks behind files, groups and transactions belong with the listeners and commits of the main link.
    const isRouted = !name.startsWith('mainz:') || name.startsWith(REPLICATED_PREFIX);
    const id = isRouted ? digestOfName(name) : undefined;
    const backend: RecordBackend = {
      lock: (key, options) => this.ask(Ask.lock, number, id, options, key),
      fetch: (key, options) => this.ask(Ask.fetch, number, id, options, key),
      put: (key, value, options) => this.ask(Ask.put, number, id, options, key, value),
      perform: (operation, key, value, options, holder) =>
        this.perform(number, id, operation, key, value, options, holder as RemoteLock<Calls> | undefined),
      subscribe: (topic, key, subscriber) => this.subscriptions.add(number, topic, key, subscriber),
    };
    this.backends.set(name, backend);
    return backend;
  }

  private laneOf(database: DatabaseId | undefined, key: Uint8Array): number {
    if (database === undefined) return this.keyLaneCount;
    hasher ??= new Key(0, 0);
    return hasher.compose(database, key).partition & (this.keyLaneCount - 1);
  }

  private ask<T>(
    type: number,
    number: number,
    id: DatabaseId | undefined,
    options: LockOptions,
    key: Uint8Array,
    value?: Uint8Array,
  ): Promise<T> {
    const leaseMs = Math.ceil(options.leaseMs ?? DEFAULT_LEASE_MS);
    const request = this.newRequest(type, type === Ask.put, this.laneOf(id, key), options);
    if (type === Ask.lock) request.leaseMs = leaseMs;
    return this.start(request, headOf(type, 0, number, options), timeoutOf(options), leaseMs, key, value);
  }

  private perform(
    number: number,
    id: DatabaseId | undefined,
    operation: number,
    key: Uint8Array,
    argument: Uint8Array,
    options: LockOptions & RepeatOptions,
    holder: RemoteLock<Calls> | undefined,
  ): Promise<Uint8Array | undefined> {
    if (holder?.lost !== undefined) throw holder.lost;
    const { changes, runsOn, usesHold = false } = specOf(operation);
    const hasHome = runsOn === 'keyShard' || runsOn === 'fetchPath';
    const lane = holder !== undefined ? NO_LANE : hasHome ? this.laneOf(id, key) : this.keyLaneCount;
    const request = this.newRequest(Ask.perform, changes, lane, options);
    request.onRepeat = options.onRepeat;
    request.usesHold = usesHold;
    if (usesHold) this.holdUsedAtMs = this.loop.now();
    request.asksForHold = operation === Operation.holdLock;
    const first = headOf(Ask.perform, operationFlags(operation), number, options);
    const value = operationValue(operation, argument);
    if (holder === undefined) return this.start(request, first, timeoutOf(options), NO_ID, key, value);
    request.isBound = true;
    holder.writer.send(request, first, timeoutOf(options), holder.id, key, value);
    return request.promise as Promise<Uint8Array | undefined>;
  }

  async inspect<T>(subject: number): Promise<T> {
    const request = this.newRequest(Ask.status, false, NO_LANE, {});
    return JSON.parse(textOf(await this.start<Uint8Array>(request, Ask.status, subject, 0))) as T;
  }

  administer(command: Uint8Array): Promise<unknown> {
    const request = this.newRequest(Ask.administer, true, NO_LANE, {});
    return this.start(request, Ask.administer, NO_TIMEOUT, 0, undefined, command);
  }

  async subscribe(database: number, topic: number, number: number, key: Uint8Array): Promise<boolean> {
    const request = this.newRequest(Ask.subscribe, false, NO_LANE, {});
    await this.start(request, head(Ask.subscribe, 0, database), topic, number, key);
    return request.link === this.main;
  }

  unsubscribe(number: number): void {
    if (this.closed === undefined) this.main?.tell(Ask.unsubscribe, number);
  }

  private newRequest(type: number, changes: boolean, lane: number, { timeoutMs, signal }: LockOptions): Request {
    if (this.closed !== undefined) throw this.closed;
    const request = new Request(type, changes, lane);
    request.sequence = ++this.lastSequence;
    if (timeoutMs) request.endsAtMs = this.loop.now() + timeoutMs;
    request.signal = signal;
    return request;
  }

  private start<T>(
    request: Request,
    first: number,
    b: number,
    c: number,
    key?: Uint8Array,
    value?: Uint8Array,
  ): Promise<T> {
    const link = this.linkFor(request);
    if (link !== undefined) link.calls.send(request, first, b, c, key, value);
    else this.backlog.add(request, first, b, c, key, value);
    if (link?.isServing !== true && request.lane !== NO_LANE && this.main?.isServing !== true) this.links.search();
    return request.promise as Promise<T>;
  }

  linkFor(request: Request): Link | undefined {
    const { lane } = request;
    const { lanes } = this;
    if (lane === NO_LANE) return hasRefused(this.main, request) ? undefined : this.main;
    // New jobs may wait out a drain, and must not hold up the job that the drain waits for.
    if (lanes.hasParked(lane))
      return request.type !== Ask.lock && lanes.hasParkedOnlyLocks(lane) ? this.drainingLinkFor(request) : undefined;
    const current = lanes.linkOf(lane);
    const link = takes(current, request) ? current : this.choose(request);
    if (link === undefined || !lanes.isBusyElsewhere(lane, link)) return link;
    if (this.loop.now() - request.parkedAtMs < ORDER_WAIT_MS_MAX) return undefined;
    request.lane = NO_LANE;
    return link;
  }

  private choose(request: Request): Link | undefined {
    const { homes, main } = this.links;
    const { lane } = request;
    if (homes !== undefined && lane < this.keyLaneCount) {
      const home = homes.linkOf(lane);
      if (takes(home, request)) return home;
      const nowMs = this.loop.now();
      if (homes.isComing(lane, nowMs) && request.endsAtMs - nowMs > PATIENT_MS_MIN) return undefined;
    }
    return takes(main, request) ? main : this.drainingLinkFor(request);
  }

  /**
   * A job that a draining gateway waits for may need further calls, and have no other gateway. Locks go there only in the
   * first half of the wait, and not at once, so that new jobs neither keep the node from leaving nor are cut short.
   */
  private drainingLinkFor({ type, parkedAtMs, link: lastLink }: Request): Link | undefined {
    const { links, main } = this;
    if (main?.isServing === true) return undefined;
    const nowMs = this.loop.now();
    const waitedMs = nowMs - parkedAtMs;
    return [...links.all].find(({ drain, calls }) => {
      if (drain === undefined) return false;
      const drainedMs = nowMs - drain.heardAtMs;
      if (type === Ask.lock) return calls.held.size > 0 && waitedMs >= LOCK_DETOUR_MS && drainedMs < drain.leftMs / 2;
      const isFreshCall = lastLink === undefined && links.hasSearchedSince(drain.heardAtMs);
      return (isFreshCall || waitedMs >= DETOUR_MS) && drainedMs < drain.leftMs;
    });
  }

  whyGiveUp(request: Request, nowMs: number): unknown {
    const { links, main } = this;
    const { refusal } = request;
    if (refusal !== undefined && main?.isServing === true && request.link === main)
      return nowMs >= request.endsAtMs || links.hasSearchedSince(request.parkedAtMs) ? refusal : undefined;
    if (main?.isServing === true)
      return nowMs >= request.endsAtMs ? new MainzError('TIMEOUT', 'timed out behind earlier calls') : undefined;
    // A balancer may well go on choosing a node until it has left.
    if (main?.drain !== undefined && nowMs < main.drain.heardAtMs + main.drain.leftMs) request.strandedAtMs = nowMs;
    const isOver = nowMs >= Math.min(request.endsAtMs, request.strandedAtMs + this.settings.reconnectTimeoutMs);
    return isOver ? links.failure : undefined;
  }

  needsOtherThan(link: Link): boolean {
    return this.backlog.size > 0 && (!link.isServing || this.backlog.hasRefusedBy(link));
  }

  handBack(link: Link, request: Request, refusal: MainzError | undefined): void {
    const { links } = this;
    if (this.closed !== undefined) return request.reject(refusal ?? this.closed);
    // A call in a lane keeps away from a draining gateway anyway, and may return there once it serves again.
    request.refusal = link.isServing || request.lane === NO_LANE ? refusal : undefined;
    if (refusal !== undefined && link.isServing) {
      const isHopeless = link.isOld && links.addressCount === 1;
      if (isHopeless || ++request.refusalCount >= Math.max(REFUSALS_MIN, links.addressCount))
        return request.reject(refusal);
    }
    this.backlog.park(request);
    if (refusal !== undefined) links.avoid(link);
    this.onChange();
  }

  onChange(): void {
    this.backlog.retrySoon();
  }

  endHoldWaits(error: MainzError): void {
    this.backlog.fail(error, (request) => request.asksForHold);
    for (const link of this.links.all) {
      const waits = link.calls.requests.open.values().filter((request) => request.asksForHold);
      // Or a wait could be granted after its token has been released.
      if (waits.length > 0) link.recall();
      for (const request of waits) link.calls.abandon(request, error);
    }
  }

  close(): Promise<void> {
    this.closed = new MainzError('CLOSED', 'the client is closed');
    this.subscriptions.endAll(this.closed);
    this.backlog.fail(this.closed, () => true);
    return this.links.close(this.closed);
  }
}

function hasRefused(link: Link | undefined, request: Request): boolean {
  return request.refusal !== undefined && request.link === link;
}

function takes(link: Link | undefined, request: Request): link is Link {
  return link !== undefined && link.isServing && !hasRefused(link, request);
}

function headOf(type: number, flags: number, database: number, { signal }: LockOptions): number {
  return head(type, signal === undefined ? flags : flags | AskFlag.cancellable, database);
}

function timeoutOf({ timeoutMs }: LockOptions): number {
  return timeoutMs === undefined ? NO_TIMEOUT : Math.ceil(timeoutMs);
}
