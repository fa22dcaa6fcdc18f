import type { NodeBackend } from '../../api/backend.js';
import type { Address } from '../address.js';
import { Access, type AccessOptions } from './access.js';
import { readCertificate } from './certificate.js';
import { isExitGuarded } from './exit-guard.js';
import { claimAddress } from './port.js';
import { GatewayService, HTTP_REQUESTS_MAX } from './service.js';
import type { Listener, Service } from './transport.js';
import { listenWithUws, loadUws } from './uws-transport.js';

export interface GatewayOptions extends AccessOptions {
  /** From `reserveGatewayAddress`. */
  address: Address;
  shardIndex: number;
  /** Paths of PEM files. */
  tlsCert?: string;
  tlsKey?: string;
  /** For all shards together. */
  clientsMax: number;
  /** One word of memory that the shards share, to count their clients. */
  clientCount: Int32Array;
}

export interface Gateway {
  /** Drops every client and frees its locks. The thread must not be terminated before this. */
  close(): Promise<void>;
}

/** Serves this shard's share of the clients. */
export async function startGateway(options: GatewayOptions, node: NodeBackend): Promise<Gateway> {
  const service = new GatewayService(new Access(options), node, options.clientsMax, options.clientCount);
  const listeners = await listen(options, service);
  node.onEvent = (event) => service.clients.forEach((client) => client.announce(event));
  return {
    async close() {
      node.onEvent = undefined;
      service.close();
      await Promise.all(listeners.map((listener) => listener?.close()));
    },
  };
}

async function listen(options: GatewayOptions, service: Service): Promise<(Listener | undefined)[]> {
  const { address, shardIndex, tlsCert, tlsKey, clientsMax } = options;
  const certificate = tlsCert === undefined || tlsKey === undefined ? undefined : readCertificate(tlsCert, tlsKey);
  const uws = isExitGuarded() && certificate?.isPlain !== false ? loadUws() : undefined;
  if (uws === undefined) {
    if (shardIndex > 0) return [];
    const { listenWithNode } = await import('./node-transport.js');
    return [await listenWithNode(address, certificate, clientsMax + 2 * HTTP_REQUESTS_MAX, service)];
  }
  const claim = shardIndex === 0 ? await claimAddress(address) : undefined;
  try {
    return [listenWithUws(uws, address, certificate, service), claim];
  } catch (error) {
    await claim?.close();
    throw error;
  }
}
