import type { NodeBackend } from '../../api/backend.js';
import { MainzError } from '../../api/errors.js';
import type { Address } from '../address.js';
import { Access } from './access.js';
import { ClientConnection } from './client-connection.js';
import { isExitGuarded } from './exit-guard.js';
import { errorReply } from './http-replies.js';
import { HttpRoutes } from './http-routes.js';
import { claimAddress } from './port.js';
import { SUBPROTOCOL } from './protocol.js';
import type { ClientSocket, HttpExchange, HttpHead, HttpReply, Listener, Service, SocketHandler } from './transport.js';
import { listenWithUws, loadUws } from './uws-transport.js';

export { reserveGatewayAddress } from './port.js';

export interface GatewayOptions {
  /** From `reserveGatewayAddress`. */
  address: Address;
  shardIndex: number;
  shardCount: number;
  secret: string | undefined;
  clientToken?: string;
  tlsCert?: string;
  tlsKey?: string;
  allowedHosts?: readonly string[];
  /** For all shards together. */
  clientsMax: number;
}

export interface Gateway {
  /** Drops every client and frees its locks. The thread must not be terminated before this. */
  close(): Promise<void>;
}

const SWEEP_MS = 25;

/** Serves this shard's share of the clients. */
export async function startGateway(options: GatewayOptions, node: NodeBackend): Promise<Gateway> {
  const service = new GatewayService(new Access(options.secret), node);
  const listeners = await listen(options, service);
  node.onEvent = (event) => service.clients.forEach((client) => client.announce(event));
  return {
    async close() {
      node.onEvent = undefined;
      for (const client of service.clients) client.shutDown();
      await Promise.all(listeners.map((listener) => listener?.close()));
    },
  };
}

async function listen({ address, shardIndex }: GatewayOptions, service: Service): Promise<(Listener | undefined)[]> {
  const uws = isExitGuarded() ? loadUws() : undefined;
  if (uws === undefined) {
    if (shardIndex > 0) return [];
    const { listenWithNode } = await import('./node-transport.js');
    return [await listenWithNode(address, service)];
  }
  const claim = shardIndex === 0 ? await claimAddress(address) : undefined;
  try {
    return [listenWithUws(uws, address, service), claim];
  } catch (error) {
    await claim?.close();
    throw error;
  }
}

class GatewayService implements Service {
  readonly clients = new Set<ClientConnection>();
  private readonly routes: HttpRoutes;
  private sweeper: NodeJS.Timeout | undefined = undefined;

  constructor(
    private readonly access: Access,
    private readonly node: NodeBackend,
  ) {
    this.routes = new HttpRoutes(node);
  }

  request(head: HttpHead, exchange: HttpExchange): void {
    const refusal = this.refusalOf(head);
    if (refusal !== undefined) exchange.reply(refusal);
    else void this.routes.serve(head, exchange);
  }

  checkUpgrade(head: HttpHead): HttpReply | undefined {
    const refusal = this.refusalOf(head);
    if (refusal !== undefined) return refusal;
    const offered = (head.headers['sec-websocket-protocol'] ?? '').split(',').map((name) => name.trim());
    if (head.path === '/' && offered.includes(SUBPROTOCOL)) return undefined;
    return errorReply(new MainzError('INVALID', `this gateway speaks the WebSocket subprotocol ${SUBPROTOCOL}, at /`));
  }

  open(socket: ClientSocket): SocketHandler {
    const client: ClientConnection = new ClientConnection(socket, this.node, () => {
      this.clients.delete(client);
      if (this.clients.size === 0) clearInterval(this.sweeper);
    });
    // The sweep follows a round of reading, so that a stall of this thread does not pass for the clients' silence.
    if (this.clients.size === 0)
      this.sweeper = setInterval(() => setImmediate(this.sweep, performance.now()), SWEEP_MS);
    this.clients.add(client);
    return client;
  }

  private readonly sweep = (nowMs: number): void => {
    for (const client of this.clients) client.sweep(nowMs);
  };

  private refusalOf(head: HttpHead): HttpReply | undefined {
    try {
      this.access.check(head);
      return undefined;
    } catch (error) {
      return errorReply(error);
    }
  }
}
