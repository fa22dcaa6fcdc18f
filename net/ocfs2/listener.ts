import { closeSync } from 'node:fs';
import { createServer, type Server, type Socket } from 'node:net';
import { constants } from 'node:os';
import { MainzError } from '../../api/errors.js';
import { descriptorOf, ffi, libc } from '../libc.js';
import { unixPeerOf } from '../unix-peer.js';
import { decodeRequest, encodeMessages, MESSAGE_BYTES, type Request } from './protocol.js';

const AF_UNIX = 1;
const SOCK_STREAM_NONBLOCK_CLOEXEC = 1 | 0o4000 | 0o2000000;
const NAME_BYTES_MAX = 107;
const CLIENTS_MAX = 128;
const REQUESTS_UNDER_WAY_MAX = 16;
/** Room for a whole DUMP. */
const UNREAD_BYTES_MAX = 2 * 1024 * 1024;

export interface ClientHandler {
  /** Resolves with the reply's messages. */
  answer(request: Request): Promise<string[]>;
  ignored(message: Buffer): void;
  gone(): void;
}

/** Node.js 20 pads an abstract name to 108 bytes, which C clients do not, so the socket is bound through libc. */
function abstractAddress(name: string): Buffer {
  return Buffer.concat([Buffer.from(Uint16Array.of(AF_UNIX).buffer), Buffer.from(`\0${name}`)]);
}

export function openUnixSocket(): number {
  return libc('int socket(int, int, int)')(AF_UNIX, SOCK_STREAM_NONBLOCK_CLOEXEC, 0);
}

/** Takes the name, so that a second daemon stops early. Clients are refused until `listen`. */
export function bindAbstractSocket(name: string): number {
  if (name === '' || Buffer.byteLength(name) > NAME_BYTES_MAX)
    throw new MainzError('INVALID', `the socket's name must have 1 to ${NAME_BYTES_MAX} bytes`);
  const [descriptor, address] = [openUnixSocket(), abstractAddress(name)];
  if (libc('int bind(int, void *, int)')(descriptor, address, address.length) === 0) return descriptor;
  const errno = ffi().koffi.errno();
  if (descriptor >= 0) closeSync(descriptor);
  const why = errno === constants.errno.EADDRINUSE ? 'another control daemon has it' : `error ${errno}`;
  throw new MainzError('UNAVAILABLE', `cannot bind the abstract socket ${name}: ${why}`);
}

/** An abstract socket has no file mode, so every user of the host can connect to it. */
function isFromOwner(socket: Socket): boolean {
  const { uid } = unixPeerOf(descriptorOf(socket));
  return uid === 0 || uid === process.getuid?.();
}

export function listen(descriptor: number, handlerFor: () => ClientHandler): Promise<Server> {
  const server = createServer((socket) => (isFromOwner(socket) ? serve(socket, handlerFor()) : socket.destroy()));
  server.maxConnections = CLIENTS_MAX;
  return new Promise((resolve, reject) => server.on('error', reject).listen({ fd: descriptor }, () => resolve(server)));
}

/** The socket is never paused, since the death of a client in the middle of a mount must be seen. */
function serve(socket: Socket, handler: ClientHandler): void {
  let pending = Buffer.alloc(0);
  let underWay = 0;
  let turn = Promise.resolve();
  const answer = async (request: Request): Promise<void> => {
    if (socket.destroyed) return;
    if (socket.writableLength > UNREAD_BYTES_MAX) {
      socket.destroy();
      return;
    }
    socket.write(encodeMessages(await handler.answer(request)));
    underWay--;
  };
  socket.on('data', (chunk: Buffer) => {
    pending = Buffer.concat([pending, chunk]);
    for (; pending.length >= MESSAGE_BYTES && !socket.destroyed; pending = pending.subarray(MESSAGE_BYTES)) {
      const request = decodeRequest(pending);
      if (request === undefined) handler.ignored(pending.subarray(0, MESSAGE_BYTES));
      else if (++underWay > REQUESTS_UNDER_WAY_MAX) socket.destroy();
      else turn = turn.then(() => answer(request));
    }
  });
  socket.on('end', () => socket.destroy());
  socket.on('error', () => {});
  socket.on('close', () => handler.gone());
}
