import { MainzError } from '../../api/errors.js';
import { formatAddress, GATEWAY_PORT, isWildcard, parseAddress } from '../address.js';
import { SUBPROTOCOL, Wish } from '../protocol/frames.js';
import type { parseMap } from '../protocol/gateway-map.js';
import type { Dial } from './dialer.js';
import type { EventLoop } from './event-loop.js';
import type { Connected, Link } from './link.js';

/** How long calls wait for a home to be dialled, or for the first map, before they take the main link. */
const WAIT_MS_MAX = 200;
const RETRY_MS_MIN = 250;
const RETRY_MS_MAX = 30_000;
/** An address that has worked is reported only after this long, since a restart of its node is no fault. */
const RESTART_MS = 5000;
const REPORTS_MAX = 1024;

export interface HomesEnvironment {
  readonly loop: EventLoop;
  readonly dial: Dial;
  open(connected: Connected): Link;
  warn(message: string): void;
  /** Some home may have a link now, or be known to have none. */
  onChange(): void;
}

/** One shard of one node. */
interface Home {
  node: number;
  shard: number;
  url: string;
  link: Link | undefined;
  dialledAtMs: number | undefined;
  retryAtMs: number;
  retryMs: number;
}

/** An address that a gateway has told, with the scheme of the link that it came on. */
function urlOf(address: string | null, isSecure: boolean): string | undefined {
  try {
    const parsed = parseAddress(address ?? '', GATEWAY_PORT, 'gateway');
    const url = `${isSecure ? 'wss' : 'ws'}://${formatAddress(parsed)}`;
    return isWildcard(parsed.host) || !URL.canParse(url) ? undefined : url;
  } catch {
    return undefined;
  }
}

/** A routed client's map, and its links to the homes that it has needed. */
export class Homes {
  /** The members' gateways. */
  urls: string[] = [];
  private cluster = '';
  private byPartition: (Home | undefined)[] = [];
  private byName = new Map<string, Home>();
  private mapAskedAtMs: number | undefined = undefined;
  private readonly reported = new Set<string>();
  /** For the addresses that have worked: since when they have not. */
  private readonly failingSinceMs = new Map<string, number>();

  constructor(
    private readonly env: HomesEnvironment,
    private readonly signal: AbortSignal,
  ) {}

  /** The link to the partition's home, if it is open. */
  linkOf(partition: number): Link | undefined {
    const link = this.byPartition[partition]?.link;
    return link?.isServing === true ? link : undefined;
  }

  /** Dials the partition's home if that is due. Returns whether a link to it is worth waiting for. */
  isComing(partition: number, nowMs: number): boolean {
    const home = this.byPartition[partition];
    if (home === undefined) return this.mapAskedAtMs !== undefined && nowMs < this.mapAskedAtMs + WAIT_MS_MAX;
    if (home.link === undefined && home.dialledAtMs === undefined && nowMs >= home.retryAtMs) void this.connect(home);
    // Only the first try is waited for, so that an address which never answers costs little.
    return home.dialledAtMs !== undefined && home.retryMs === 0 && nowMs < home.dialledAtMs + WAIT_MS_MAX;
  }

  expectMap(): void {
    if (this.byName.size === 0) this.mapAskedAtMs = this.env.loop.now();
  }

  /** The main link serves as the link to its own shard. Returns the links that the map has no use for. */
  setMap(map: ReturnType<typeof parseMap> | undefined, main: Link): Link[] {
    this.mapAskedAtMs = undefined;
    if (map === undefined) return [];
    const former = this.byName;
    this.cluster = map.cluster;
    this.byName = new Map();
    const urls = map.members.map(({ gateway }) => urlOf(gateway, main.url.startsWith('wss:')));
    const rows = map.members.map(({ id: node, shards }, index) =>
      Array.from({ length: shards }, (_, shard) => {
        const url = urls[index];
        if (url === undefined) return undefined;
        const name = `${map.cluster} ${node} ${shard} ${url}`;
        const home = former.get(name) ?? {
          node,
          shard,
          url,
          link: undefined,
          dialledAtMs: undefined,
          retryAtMs: 0,
          retryMs: 0,
        };
        former.delete(name);
        // Its node may have been restarted.
        home.retryAtMs = 0;
        if (node === map.node && shard === map.shard) home.link ??= main;
        this.byName.set(name, home);
        return home;
      }),
    );
    this.byPartition = Array.from(map.homes, (index, partition) => rows[index][partition % rows[index].length]);
    this.urls = [...new Set(urls.filter((url) => url !== undefined))];
    if (this.failingSinceMs.size > REPORTS_MAX) this.failingSinceMs.clear();
    if (this.urls.includes(main.url)) this.failingSinceMs.set(main.url, Infinity);
    return [...former.values()].flatMap(({ link }) => (link === undefined || link === main ? [] : [link]));
  }

  /** With `hasFailed`, the home is left alone for a while. */
  forget(link: Link, hasFailed: boolean): void {
    for (const home of this.byName.values()) {
      if (home.link !== link) continue;
      home.link = undefined;
      if (hasFailed) this.backOff(home);
    }
  }

  private backOff(home: Home): void {
    home.retryMs = Math.min(RETRY_MS_MAX, Math.max(RETRY_MS_MIN, 2 * home.retryMs));
    home.retryAtMs = this.env.loop.now() + home.retryMs;
  }

  /** For an address from the map. The gateway there must be of the same cluster, or two holders could follow. */
  readonly dial: Dial = async (url, signal, { headers, shard }) => {
    try {
      const socket = await this.env.dial(url, signal, { headers: { ...headers, [Wish.cluster]: this.cluster }, shard });
      if (socket.protocol !== SUBPROTOCOL) {
        this.failingSinceMs.set(url, Infinity);
        return socket;
      }
      socket.terminate();
      throw new MainzError('UNAVAILABLE', `${url}: the gateway is too old to say which cluster it belongs to`);
    } catch (error) {
      if (!signal.aborted) this.report(url, error as MainzError);
      throw error;
    }
  };

  private report(url: string, { code, message }: MainzError): void {
    if (code === 'BUSY' || !this.urls.includes(url) || this.reported.has(url) || this.reported.size >= REPORTS_MAX)
      return;
    const nowMs = this.env.loop.now();
    const sinceMs = Math.min(this.failingSinceMs.get(url) ?? -Infinity, nowMs);
    this.failingSinceMs.set(url, sinceMs);
    if (nowMs - sinceMs < RESTART_MS) return;
    this.reported.add(url);
    this.env.warn(`a routed client skips a gateway, which costs speed only (see advertiseGateway): ${message}`);
  }

  private async connect(home: Home): Promise<void> {
    const { env, signal } = this;
    const { url, node, shard } = home;
    home.dialledAtMs = env.loop.now();
    const headers = { [Wish.serving]: '1', [Wish.node]: String(node) };
    const socket = await this.dial(url, signal, { headers, shard }).catch(() => undefined);
    home.dialledAtMs = undefined;
    if (socket === undefined) this.backOff(home);
    else if (signal.aborted || home.link !== undefined || ![...this.byName.values()].includes(home)) socket.terminate();
    else {
      home.link = env.open({ socket, url });
      home.retryMs = 0;
    }
    env.onChange();
  }
}
