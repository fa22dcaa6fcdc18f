import { setMaxListeners } from 'node:events';
import type { ClusterEvent } from '../../api/backend.js';
import { MainzError } from '../../api/errors.js';
import { textOf } from '../../api/operations.js';
import { type Frame, NO_VALUE } from '../../engine/wire/frame.js';
import { Answer, Ask } from '../protocol/frames.js';
import { parseMap } from '../protocol/gateway-map.js';
import { type Dial, Dialer } from './dialer.js';
import type { EventLoop } from './event-loop.js';
import { Homes } from './homes.js';
import type { Lanes } from './lanes.js';
import { type Connected, Link, type LinkEnvironment } from './link.js';
import type { Request } from './request.js';
import type { Subscriptions } from './subscriptions.js';

/** A link to a home is closed once it has been unused for this long. */
const HOME_IDLE_MS_MAX = 60_000;

export interface ClientSettings {
  loop: EventLoop;
  dial: Dial;
  /** For the addresses that the application gave. */
  dialer: Dialer;
  routes: boolean;
  /** How long a call waits for a gateway to be found. */
  reconnectTimeoutMs: number;
  /** It must not throw. */
  onEvent(event: ClusterEvent): void;
  warn(message: string): void;
}

export interface LinksEnvironment {
  readonly lanes: Lanes<Link>;
  readonly subscriptions: Subscriptions;
  readonly databaseNames: readonly Uint8Array[];
  /** A request for a hold has been made in the last few seconds. */
  readonly usesHolds: boolean;
  /** Whether some request waits for another gateway than this one. */
  needsOtherThan(link: Link): boolean;
  handBack(link: Link, request: Request, refusal: MainzError | undefined): void;
  /** Requests that wait may have a link now. */
  onChange(): void;
}

/**
 * A client's links. The main link has the subscriptions, the events and the map, and every call that has no link to its
 * home. It is replaced when it ends, and when its gateway drains or cannot serve and another can.
 */
export class Links implements LinkEnvironment {
  readonly all = new Set<Link>();
  readonly homes: Homes | undefined;
  readonly loop: EventLoop;
  readonly lanes: Lanes<Link>;
  main: Link | undefined = undefined;
  /** Addresses from the map are tried beside the given ones, so that those which never answer hold nothing up. */
  private readonly dialers: Dialer[];
  private readonly searching = new Set<Dialer>();
  private readonly ending = new AbortController();
  private readonly poller: { begin(): void };

  constructor(
    private readonly settings: ClientSettings,
    private readonly env: LinksEnvironment,
  ) {
    const { loop, dial, dialer, routes, warn } = settings;
    this.loop = loop;
    this.lanes = env.lanes;
    this.poller = loop.createPoller(() => env.lanes.openCount > 0);
    this.dialers = [dialer];
    setMaxListeners(0, this.ending.signal);
    if (!routes) return;
    const open = (connected: Connected): Link => this.open(connected);
    this.homes = new Homes({ loop, dial, warn, open, onChange: () => env.onChange() }, this.ending.signal);
    this.dialers.push(new Dialer([], this.homes.dial, loop));
  }

  /** Why no gateway can be reached. */
  get failure(): MainzError {
    const reason = this.main?.drain?.reason;
    return reason === undefined ? this.settings.dialer.failure : new MainzError('UNAVAILABLE', reason);
  }

  get addressCount(): number {
    return this.dialers.reduce((count, { urls }) => count + urls.length, 0);
  }

  /** Whether every address has been tried in vain since then. */
  hasSearchedSince(timeMs: number): boolean {
    return this.dialers.every(({ urls, failedRoundAtMs }) => urls.length === 0 || failedRoundAtMs >= timeMs);
  }

  private open(connected: Connected): Link {
    const link = new Link(connected, this.env.databaseNames, this);
    this.all.add(link);
    return link;
  }

  setMain(connected: Connected): void {
    const former = this.main;
    const main = this.open(connected);
    this.main = main;
    if (former !== undefined) {
      this.env.subscriptions.disconnected();
      this.retire(former);
    }
    // Calls may have gone to a draining gateway for want of another.
    for (const link of this.all) if (link.isRetired && link !== former) link.recall();
    if (this.homes !== undefined && !main.isOld) {
      main.tell(Ask.wantMap);
      this.homes.expectMap();
    }
    this.env.subscriptions.connected();
    this.env.onChange();
  }

  private retire(link: Link, hasFailed = true): void {
    this.homes?.forget(link, hasFailed);
    link.retire();
  }

  /** The link cannot serve. A main link stays until another is found. */
  avoid(link: Link): void {
    if (link === this.main) this.search();
    else if (!link.isRetired) this.retire(link);
  }

  search(): void {
    for (const dialer of this.dialers)
      if (dialer.urls.length > 0 && !this.searching.has(dialer) && !this.ending.signal.aborted)
        void this.searchWith(dialer);
  }

  private get wantsOther(): boolean {
    const { main, env } = this;
    return main === undefined || env.needsOtherThan(main) || (!main.isServing && env.subscriptions.size > 0);
  }

  private async searchWith(dialer: Dialer): Promise<void> {
    const { signal } = this.ending;
    const former = this.main;
    const isReplaced = (): boolean => this.main !== undefined && this.main !== former;
    this.searching.add(dialer);
    const givesUp = (): boolean => {
      this.env.onChange();
      return isReplaced() || !this.wantsOther;
    };
    const connected = await dialer.persist(signal, givesUp, () => ({
      needsServing: this.main !== undefined,
      isUrgent: this.env.usesHolds,
    }));
    this.searching.delete(dialer);
    if (signal.aborted || isReplaced()) connected?.socket.terminate();
    else if (connected !== undefined) this.setMain(connected);
    if (this.wantsOther) this.search();
  }

  onLoneRequest(): void {
    this.poller.begin();
  }

  handBack(link: Link, request: Request, refusal: MainzError | undefined): void {
    this.env.handBack(link, request, refusal);
  }

  onNotice(link: Link, frame: Frame): void {
    if (link !== this.main) return;
    if (frame.type === Answer.published) return this.env.subscriptions.deliver(frame);
    const json = textOf(frame.value.view());
    if (frame.type === Answer.event) return this.settings.onEvent(JSON.parse(json) as ClusterEvent);
    const { homes } = this;
    if (homes === undefined) return;
    for (const unused of homes.setMap(frame.value.length === NO_VALUE ? undefined : parseMap(json), link))
      unused.retire();
    this.dialers[1].urls = homes.urls.filter((url) => !this.settings.dialer.urls.includes(url));
    this.env.onChange();
  }

  onDrain(link: Link): void {
    const { drain } = link;
    // With no balancer and no other address there is nothing to wait for, and the node's own refusals are quicker.
    if (drain?.leftMs === 0 && this.addressCount === 1 && link.url.endsWith(`//${drain.gateway}`))
      link.drain = undefined;
    if (link.drain !== undefined && link === this.main) link.recall();
    // An idle client stays, since a command that names no node is for the node that receives it.
    if (link.drain !== undefined && (link !== this.main || this.wantsOther)) this.avoid(link);
    this.env.onChange();
  }

  onCutOff(link: Link): void {
    if (!link.isOld || this.addressCount > 1) this.avoid(link);
  }

  onIdle(link: Link, idleMs: number): void {
    if (link !== this.main && idleMs > HOME_IDLE_MS_MAX) this.retire(link, false);
  }

  onEnded(link: Link): void {
    this.all.delete(link);
    this.homes?.forget(link, true);
    if (link !== this.main) return;
    this.main = undefined;
    this.env.subscriptions.disconnected();
    this.search();
  }

  async close(closed: MainzError): Promise<void> {
    this.ending.abort();
    await Promise.all([...this.all].map((link) => link.close(closed)));
  }
}
