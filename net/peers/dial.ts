import { connect, isIP, type OnReadOpts, type Socket } from 'node:net';
import { parseAddress, PEER_PORT } from '../address.js';
import { ignoreErrors } from './streams.js';

export function dial(address: string, localAddress: string | undefined, onread?: OnReadOpts): Socket {
  const { host, port } = parseAddress(address, PEER_PORT, 'a peer');
  // From a loopback address only loopback can be reached, and one family cannot reach the other.
  const binds = localAddress !== undefined && isIP(host) === isIP(localAddress);
  return ignoreErrors(connect({ host, port, noDelay: true, onread, localAddress: binds ? localAddress : undefined }));
}
