import type { NodeBackend } from '../../api/backend.js';
import { messageOf } from '../../api/errors.js';
import type { Address } from '../address.js';
import type { GatewayMap } from '../protocol/gateway-map.js';
import { Access, type AccessOptions } from './access.js';
import type { Certificate } from './certificate.js';
import type { DrainOrder } from './drain.js';
import { isExitGuarded } from './exit-guard.js';
import { Placement, type PlacementMemory } from './placement.js';
import { claimAddress } from './port.js';
import { Room } from './room.js';
import { GatewayService, HTTP_REQUESTS_MAX } from './service.js';
import type { Listener, Service } from './transport.js';
import { listenWithUws, loadUws } from './uws-transport.js';

export interface GatewayCredentials extends Omit<AccessOptions, 'allowedHosts'> {
  certificate: Certificate | undefined;
}

export interface GatewayOptions extends AccessOptions, GatewayCredentials {
  /** From `reserveGatewayAddress`. */
  address: Address;
  shardIndex: number;
  /** For all shards together. */
  clientsMax: number;
  /** One word of memory that the shards share, to count their clients. */
  clientCount: Int32Array;
  placement: PlacementMemory;
}

export interface Gateway {
  /** For the log. */
  readonly transport: string | undefined;
  /** Clients that are connected stay so. */
  reload(credentials: GatewayCredentials): void;
  setMap(map: Omit<GatewayMap, 'shard'>): void;
  /** Sends the clients elsewhere, and calls back once their locks have ended. Without an order, it serves again. */
  setDrain(order: DrainOrder | undefined, onDrained: () => void): void;
  /** Drops every client and frees its locks. The thread must not be terminated before this. */
  close(): Promise<void>;
}

/** Serves this shard's part of the clients. */
export async function startGateway(
  options: GatewayOptions,
  node: NodeBackend,
  warn: (message: string) => void,
): Promise<Gateway> {
  let listener: Listener | undefined = undefined;
  const room: Room = new Room({
    closeIdle: (pressure) => listener?.closeIdle(pressure) ?? false,
    shed: (count) => service.shed(count),
    warn,
  });
  const service = new GatewayService(new Access(options), node, options.clientsMax, options.clientCount, room);
  listener = await listen(options, service);
  // Without a native module, the first shard has all the clients.
  if (listener === undefined) room.close();
  node.onEvent = (event) => service.clients.forEach((client) => client.announce(event));
  let served = options.certificate?.cert;
  return {
    transport: listener?.transport,
    reload({ certificate, ...secrets }) {
      service.access = new Access({ ...secrets, allowedHosts: options.allowedHosts });
      if (certificate === undefined || certificate.cert === served) return;
      try {
        listener?.setCertificate(certificate);
        served = certificate.cert;
      } catch (error) {
        warn(`shard ${options.shardIndex} keeps the last certificate: ${messageOf(error)}`);
      }
    },
    setMap: (map) => service.setMap({ ...map, shard: options.shardIndex }),
    setDrain: (order, onDrained) => service.setDrain(order, onDrained),
    async close() {
      node.onEvent = undefined;
      room.close();
      await service.close();
      await listener?.close();
    },
  };
}

async function listen(options: GatewayOptions, service: Service): Promise<Listener | undefined> {
  const { address, shardIndex, certificate, clientsMax } = options;
  const uws = isExitGuarded() && certificate?.isPlain !== false ? loadUws() : undefined;
  if (uws === undefined) {
    const { listenWithNode } = await import('./node-transport.js');
    const placement = new Placement(options.placement, shardIndex);
    return listenWithNode(address, certificate, clientsMax + 2 * HTTP_REQUESTS_MAX, service, placement);
  }
  const claim = shardIndex === 0 ? await claimAddress(address) : undefined;
  try {
    const listener = listenWithUws(uws, address, certificate, service);
    return { ...listener, close: () => listener.close().then(() => claim?.close()) };
  } catch (error) {
    await claim?.close();
    throw error;
  }
}
