import { setTimeout as sleep } from 'node:timers/promises';
import type { NodeBackend } from '../../api/backend.js';
import { MainzError } from '../../api/errors.js';
import { Pressure } from '../descriptors.js';
import type { Access } from './access.js';
import { ClientConnection, type ClientEnvironment } from './client-connection.js';
import { Drain, type DrainEnvironment, type DrainOrder } from './drain.js';
import { errorReply } from './http-replies.js';
import { HttpRoutes } from './http-routes.js';
import { LimitedExchange } from './limited-exchange.js';
import { ShardLimits } from './limits.js';
import { SUBPROTOCOL, SUBPROTOCOLS, Wish } from '../protocol/frames.js';
import type { GatewayMap } from '../protocol/gateway-map.js';
import type { Room } from './room.js';
import type { Admission, ClientSocket, HttpConnection, HttpHead, HttpReply, Service } from './transport.js';

const LEASE_SWEEP_MS = 25;
const STALL_SWEEP_MS = 1000;
export const HTTP_REQUESTS_MAX = 4096;
/** Requests that wait must not block deletes, and neither may block administration. Each gets so many more. */
const EXTRA_REQUESTS = 256;
/** Connections for administration, on a gateway that has no room for clients. */
const EXTRA_CLIENTS_MAX = 16;
const TRY_AGAIN_LATER = 1013;
/** A socket that is closed with unread input is reset, and its client may then never read the goodbye. */
const GOODBYE_MS_MAX = 500;

/** A refusal after which the connection gives its descriptor back. */
function lastReply(error: MainzError): HttpReply {
  const reply = errorReply(error);
  reply.headers.connection = 'close';
  return reply;
}

function isForRecord(path: string): boolean {
  return path.startsWith('/v1/db/');
}

/** A sweep follows a round of reading, so that a stall of this thread does not pass for the clients' silence. */
function sweepEvery(intervalMs: number, sweep: (nowMs: number) => void): NodeJS.Timeout {
  return setInterval(() => setImmediate(sweep, performance.now()), intervalMs).unref();
}

/** One shard's clients: whom it lets in, and for how long. */
export class GatewayService implements Service, ClientEnvironment, DrainEnvironment {
  readonly clients = new Set<ClientConnection>();
  readonly limits = new ShardLimits();
  map: string | undefined = undefined;
  drain: Drain | undefined = undefined;
  private identity: Pick<GatewayMap, 'cluster' | 'node'> | undefined = undefined;
  private httpCallCount = 0;
  private isClosed = false;
  private readonly sockets = new Map<ClientConnection, ClientSocket>();
  private readonly extras = new Set<ClientConnection>();
  private readonly routes: HttpRoutes;
  private readonly exchanges = new Set<LimitedExchange>();
  /** The clients with locks or parked puts. No other needs the quick sweep. */
  private readonly leaseholders = new Set<ClientConnection>();
  private leaseSweeper: NodeJS.Timeout | undefined = undefined;
  private readonly stallSweeper = sweepEvery(STALL_SWEEP_MS, (nowMs) => this.sweepStalls(nowMs));

  constructor(
    public access: Access,
    readonly node: NodeBackend,
    private readonly clientsMax: number,
    private readonly clientCount: Int32Array,
    private readonly room: Room,
  ) {
    this.routes = new HttpRoutes(node, () => this.isReady);
  }

  private get isReady(): boolean {
    return this.drain === undefined && this.node.isReady();
  }

  setMap(map: GatewayMap): void {
    this.identity = map;
    this.map = JSON.stringify(map);
    for (const client of this.clients) client.tellMap();
  }

  /** Without an order, the node serves again. */
  setDrain(order: DrainOrder | undefined, onDrained: () => void): void {
    const isNews = order?.reason !== this.drain?.order.reason;
    this.drain?.cancel();
    this.drain = order && new Drain(order, this, onDrained);
    if (isNews) for (const client of this.clients) client.tellDrain(this.drain);
  }

  hasHttpCalls(): boolean {
    return this.httpCallCount > 0;
  }

  request(head: HttpHead, connection: HttpConnection): void {
    const exchange = new LimitedExchange(connection, this.limits, this.exchanges);
    const role = this.access.check(head);
    if (typeof role !== 'string') return exchange.reply(role);
    const refusal = role === 'probe' ? undefined : this.vetRequest(head);
    if (refusal === undefined) void this.serve(head, exchange);
    else exchange.reply(refusal);
  }

  private async serve(head: HttpHead, exchange: LimitedExchange): Promise<void> {
    const count = Number(isForRecord(head.path));
    this.httpCallCount += count;
    await this.routes.serve(head, exchange);
    this.httpCallCount -= count;
  }

  private vetRequest({ method, path }: HttpHead): HttpReply | undefined {
    const noRoom = isForRecord(path) ? this.room.quickRefusalAt(Pressure.high) : undefined;
    if (noRoom !== undefined) return lastReply(noRoom);
    const extraCount = isForRecord(path) ? Number(method === 'DELETE') * EXTRA_REQUESTS : 2 * EXTRA_REQUESTS;
    if (this.exchanges.size <= HTTP_REQUESTS_MAX + extraCount) return undefined;
    const message = `the gateway has ${HTTP_REQUESTS_MAX} HTTP requests under way; try again later`;
    return errorReply(new MainzError('FULL', message));
  }

  admit(head: HttpHead): Admission | HttpReply {
    const role = this.access.check(head);
    if (typeof role !== 'string') return role;
    const offered = (head.headers['sec-websocket-protocol'] ?? '').split(',').map((name) => name.trim());
    const protocol = SUBPROTOCOLS.find((name) => offered.includes(name));
    if (head.path !== '/' || protocol === undefined) {
      return errorReply(
        new MainzError('INVALID', `this gateway speaks the WebSocket subprotocol ${SUBPROTOCOL}, at /`),
      );
    }
    const isOld = protocol === SUBPROTOCOL;
    const isAdministration = head.headers['mainz-purpose'] === 'administration';
    const mismatch = this.vetWishes(head);
    if (mismatch !== undefined) return { ...lastReply(mismatch), status: 503 };
    if (this.isClosed) return lastReply(new MainzError('UNAVAILABLE', 'the gateway is closing'));
    if (isOld && !isAdministration && this.drain?.order.isFinal === true)
      return lastReply(new MainzError('UNAVAILABLE', this.drain.order.reason));
    const refusal = this.vetClient();
    const isExtra = refusal !== undefined;
    if (isExtra && !(isAdministration && this.extras.size < EXTRA_CLIENTS_MAX)) return lastReply(refusal);
    const open = (socket: ClientSocket): ClientConnection => {
      const client = new ClientConnection(socket, this, role === 'administrator', isOld);
      Atomics.add(this.clientCount, 0, 1);
      this.clients.add(client);
      this.sockets.set(client, socket);
      if (isExtra) this.extras.add(client);
      if (this.drain !== undefined) client.tellDrain(this.drain);
      return client;
    };
    return { protocol, open };
  }

  private vetWishes({ headers }: HttpHead): MainzError | undefined {
    const { identity, drain } = this;
    const [cluster, node] = [headers[Wish.cluster], headers[Wish.node]];
    if (cluster !== undefined) {
      if (identity === undefined) return new MainzError('BUSY', 'the node is not in a cluster yet');
      if (cluster !== identity.cluster) return new MainzError('UNAVAILABLE', 'the gateway belongs to another cluster');
      if (node !== undefined && node !== String(identity.node))
        return new MainzError('UNAVAILABLE', `the gateway belongs to another node, ${identity.node}`);
    }
    if (headers[Wish.serving] === undefined || (drain === undefined && this.node.leaseEndsAtMs() > performance.now()))
      return undefined;
    return new MainzError('BUSY', drain?.order.reason ?? 'the node is not serving');
  }

  private vetClient(): MainzError | undefined {
    if (Atomics.load(this.clientCount, 0) < this.clientsMax) return this.room.refusalAt(Pressure.full);
    return new MainzError('FULL', `the node has its ${this.clientsMax} clients; see clientsMax`);
  }

  /**
   * Drops this shard's part of so many clients, and those with locks last. The oldest go first: after the limit has
   * been lowered, theirs are the descriptors below it.
   */
  shed(totalCount: number): number {
    const { clients, exchanges, leaseholders } = this;
    const part = clients.size === 0 ? 1 : clients.size / Atomics.load(this.clientCount, 0);
    const ordinary = [...clients].filter((client) => !this.extras.has(client));
    const victims = [
      ...ordinary.filter((client) => !leaseholders.has(client)),
      ...exchanges,
      ...ordinary.filter((client) => leaseholders.has(client)),
    ].slice(0, Math.ceil(totalCount * part));
    for (const victim of victims) {
      if (victim instanceof LimitedExchange) {
        victim.evict();
        continue;
      }
      const socket = this.sockets.get(victim);
      victim.shutDown();
      socket?.close(TRY_AGAIN_LATER, 'the node is short of descriptors');
    }
    return victims.length;
  }

  watchLeases(client: ClientConnection): void {
    this.leaseholders.add(client);
    this.leaseSweeper ??= sweepEvery(LEASE_SWEEP_MS, this.sweepLeases);
  }

  forget(client: ClientConnection): void {
    Atomics.sub(this.clientCount, 0, 1);
    this.clients.delete(client);
    this.sockets.delete(client);
    this.extras.delete(client);
    this.leaseholders.delete(client);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.drain?.cancel();
    clearInterval(this.stallSweeper);
    const hangUps = [...this.clients].map((client) => client.sayGoodbye());
    await Promise.race([Promise.all(hangUps), sleep(GOODBYE_MS_MAX, undefined, { ref: false })]);
    clearInterval(this.leaseSweeper);
  }

  private readonly sweepLeases = (nowMs: number): void => {
    for (const client of this.leaseholders) if (!client.sweepLeases(nowMs)) this.leaseholders.delete(client);
    if (this.leaseholders.size > 0) return;
    clearInterval(this.leaseSweeper);
    this.leaseSweeper = undefined;
  };

  private sweepStalls(nowMs: number): void {
    for (const client of this.clients) client.dropIfSilent(nowMs);
    for (const exchange of this.exchanges) exchange.sweep(nowMs);
    this.limits.unread.recount();
  }
}
