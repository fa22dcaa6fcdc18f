import { once } from 'node:events';
import { type AddressInfo, createServer, type ListenOptions, type Server } from 'node:net';
import { type Address, formatAddress, listenError } from '../address.js';
import { extendExitGuard } from './exit-guard.js';
import type { Listener } from './transport.js';

async function listen(options: ListenOptions, address: Address): Promise<Server> {
  const server = createServer((socket) => socket.destroy());
  try {
    await once(server.listen(options), 'listening');
  } catch (error) {
    throw listenError('gateway', address, error as NodeJS.ErrnoException);
  }
  return server;
}

function close(server: Server): Promise<void> {
  return new Promise((resolve) => server.close(() => resolve()));
}

/**
 * Resolves the host and port 0, and fails if the port is busy: uWebSockets.js would share it without a word. The
 * thread that starts the shards calls it, before it does so.
 */
export async function reserveGatewayAddress(address: Address): Promise<Address> {
  const server = await listen({ ...address, exclusive: true }, address);
  const { address: host, port } = server.address() as AddressInfo;
  await close(server);
  extendExitGuard();
  return { host, port };
}

/**
 * Two nodes that start together may both find the port free. Only one of them gets this name, which, like a port,
 * belongs to the network namespace and ends with its process.
 */
export async function claimAddress(address: Address): Promise<Pick<Listener, 'close'> | undefined> {
  if (process.platform !== 'linux') return undefined;
  const server = await listen({ path: `\0mainz-gateway-${formatAddress(address)}`, exclusive: true }, address);
  return { close: () => close(server) };
}
