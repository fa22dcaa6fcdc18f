import { connect, isIP, type OnReadOpts, type Socket } from 'node:net';
import { isLoopback, parseAddress, PEER_PORT } from '../address.js';
import { ignoreErrors } from './streams.js';

/** This host has run out of descriptors, memory or ports. */
const LOCAL_CODES = ['EMFILE', 'ENFILE', 'ENOBUFS', 'ENOMEM', 'EADDRNOTAVAIL', 'EADDRINUSE'];

export function dial(address: string, localAddress: string | undefined, onread?: OnReadOpts): Socket {
  const { host, port } = parseAddress(address, PEER_PORT, 'a peer');
  // From a loopback address only loopback can be reached, and one family cannot reach the other.
  const binds =
    localAddress !== undefined && isIP(host) === isIP(localAddress) && (isLoopback(host) || !isLoopback(localAddress));
  return ignoreErrors(connect({ host, port, noDelay: true, onread, localAddress: binds ? localAddress : undefined }));
}

/** Whether a dial failed before it could reach the peer, who is then not to blame. */
export function isLocalFailure({ code = '', syscall }: NodeJS.ErrnoException): boolean {
  return syscall === 'getaddrinfo' || LOCAL_CODES.includes(code);
}
