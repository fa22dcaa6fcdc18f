import { libc } from './libc.js';

const SOL_SOCKET = 1;
const SO_PEERCRED = 17;

/** The process at the other end of a Unix socket, as the kernel saw it connect. The uid is -1 if it does not say. */
export function unixPeerOf(descriptor: number): { pid: number; uid: number } {
  const credentials = Int32Array.of(0, -1, -1);
  const length = Int32Array.of(credentials.byteLength);
  libc('int getsockopt(int, int, int, void *, void *)')(descriptor, SOL_SOCKET, SO_PEERCRED, credentials, length);
  return { pid: credentials[0], uid: credentials[1] };
}
