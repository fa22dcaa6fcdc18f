import type { NodeBackend } from '../../api/backend.js';
import { MainzError } from '../../api/errors.js';
import type { Access } from './access.js';
import { ClientConnection, type ClientHost } from './client-connection.js';
import { errorReply } from './http-replies.js';
import { HttpRoutes } from './http-routes.js';
import { LimitedExchange } from './limited-exchange.js';
import { ShardLimits } from './limits.js';
import { SUBPROTOCOL } from './protocol.js';
import type { Admission, ClientSocket, HttpConnection, HttpHead, HttpReply, Service } from './transport.js';

const LEASE_SWEEP_MS = 25;
const STALL_SWEEP_MS = 1000;
export const HTTP_REQUESTS_MAX = 4096;

/** A sweep follows a round of reading, so that a stall of this thread does not pass for the clients' silence. */
function sweepEvery(intervalMs: number, sweep: (nowMs: number) => void): NodeJS.Timeout {
  return setInterval(() => setImmediate(sweep, performance.now()), intervalMs).unref();
}

/** One shard's clients: whom it lets in, and for how long. */
export class GatewayService implements Service, ClientHost {
  readonly clients = new Set<ClientConnection>();
  readonly limits = new ShardLimits();
  private readonly routes: HttpRoutes;
  private readonly exchanges = new Set<LimitedExchange>();
  /** The clients with locks or parked puts. No other needs the quick sweep. */
  private readonly leaseholders = new Set<ClientConnection>();
  private leaseSweeper: NodeJS.Timeout | undefined = undefined;
  private readonly stallSweeper = sweepEvery(STALL_SWEEP_MS, (nowMs) => this.sweepStalls(nowMs));

  constructor(
    private readonly access: Access,
    readonly node: NodeBackend,
    private readonly clientsMax: number,
    private readonly clientCount: Int32Array,
  ) {
    this.routes = new HttpRoutes(node);
  }

  request(head: HttpHead, connection: HttpConnection): void {
    const exchange = new LimitedExchange(connection, this.limits, this.exchanges);
    const role = this.access.check(head);
    if (typeof role !== 'string') return exchange.reply(role);
    if (this.exchanges.size <= HTTP_REQUESTS_MAX || role === 'probe') return void this.routes.serve(head, exchange);
    const message = `the gateway has ${HTTP_REQUESTS_MAX} HTTP requests under way; try again later`;
    exchange.reply(errorReply(new MainzError('FULL', message)));
  }

  admit(head: HttpHead): Admission | HttpReply {
    const role = this.access.check(head);
    if (typeof role !== 'string') return role;
    const offered = (head.headers['sec-websocket-protocol'] ?? '').split(',').map((name) => name.trim());
    if (head.path !== '/' || !offered.includes(SUBPROTOCOL)) {
      return errorReply(
        new MainzError('INVALID', `this gateway speaks the WebSocket subprotocol ${SUBPROTOCOL}, at /`),
      );
    }
    if (Atomics.load(this.clientCount, 0) >= this.clientsMax) {
      return errorReply(new MainzError('FULL', `the node has its ${this.clientsMax} clients; see clientsMax`));
    }
    return (socket: ClientSocket) => {
      const client = new ClientConnection(socket, this, role === 'administrator');
      Atomics.add(this.clientCount, 0, 1);
      this.clients.add(client);
      return client;
    };
  }

  watchLeases(client: ClientConnection): void {
    this.leaseholders.add(client);
    this.leaseSweeper ??= sweepEvery(LEASE_SWEEP_MS, this.sweepLeases);
  }

  forget(client: ClientConnection): void {
    Atomics.sub(this.clientCount, 0, 1);
    this.clients.delete(client);
    this.leaseholders.delete(client);
  }

  close(): void {
    for (const client of this.clients) client.shutDown();
    clearInterval(this.leaseSweeper);
    clearInterval(this.stallSweeper);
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
