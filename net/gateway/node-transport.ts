import { once } from 'node:events';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Server as SecureServer } from 'node:https';
import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type Address, listenError } from '../address.js';
import { descriptorOf } from '../libc.js';
import type { Certificate } from './certificate.js';
import { IdleConnections } from './idle-connections.js';
import { checkHandshake, serveWebSocket } from './node-socket.js';
import type { Placement } from './placement.js';
import type { HttpConnection, HttpHead, HttpReply, Listener, Service } from './transport.js';

// An import would also load the WebSocket client of Node.js, in every shard.
const { createServer, STATUS_CODES } = process.getBuiltinModule('node:http');

const NO_BYTES = new Uint8Array(0);
/** For the first bytes, for the TLS handshake, and for a request's head. uWebSockets.js allows as much. */
const GREETING_MS_MAX = 10_000;
const PIPELINED_MAX = 16;
const BACKLOG = 4096;

/** The built-in transport. Resolves with nothing if the first shard could not share its listening socket with this one. */
export async function listenWithNode(
  address: Address,
  certificate: Certificate | undefined,
  connectionsMax: number,
  service: Service,
  placement: Placement,
): Promise<Listener | undefined> {
  const server = createWebServer(certificate);
  const connections = new IdleConnections(connectionsMax, (stream, reply) => {
    if (certificate === undefined) stream.write(rawReply(reply));
  });
  // The web server gets a connection only once it is known to stay on this shard.
  const serverListeners = server.listeners('connection');
  const serve = (stream: Socket, firstBytes?: Uint8Array): void => {
    if (firstBytes !== undefined) stream.pause().unshift(firstBytes);
    for (const listener of serverListeners) listener.call(server, stream);
    // TLS takes the first bytes by itself.
    if (certificate === undefined) stream.resume();
  };
  const accept = (stream: Socket): boolean => {
    placement.count(stream.on('error', () => stream.destroy()));
    connections.accept(stream);
    return !stream.destroyed;
  };
  server.removeAllListeners('connection').on('connection', (stream: Socket) => {
    if (!accept(stream)) return;
    if (placement.shardCount === 1) return serve(stream);
    readFirstBytes(stream, (firstBytes) => {
      if (!placement.passOn(stream, firstBytes)) serve(stream, firstBytes);
    });
  });
  server.on('request', (request, response) =>
    inTurn(request, response, () => {
      const { socket } = request;
      connections.setIdle(socket, false);
      // Before a pipelined request starts.
      response.prependOnceListener('finish', () => connections.setIdle(socket, true));
      service.request(headOf(request), connectionOf(request, response));
    }),
  );
  server.on('upgrade', (request, stream, firstBytes) => {
    connections.setIdle(request.socket, false);
    const verdict = service.admit(headOf(request));
    if ('status' in verdict) return refuse(stream, verdict);
    const refusal = checkHandshake(request);
    if (refusal !== undefined) return refuse(stream, refusal);
    const socket = serveWebSocket(request, firstBytes, verdict);
    if (socket === request.socket) return;
    placement.count(socket);
    connections.add(socket);
  });
  if (!(await listen(server, address, placement))) return undefined;
  // A failed accept, as when descriptors run out, costs only that client.
  server.on('error', () => undefined);
  placement.open((fd, firstBytes) => {
    const stream = new Socket({ fd, readable: true, writable: true, allowHalfOpen: certificate === undefined });
    if (accept(stream)) serve(stream, firstBytes);
  });
  return {
    transport: 'the built-in transport',
    setCertificate({ cert, key }) {
      if ('setSecureContext' in server) server.setSecureContext({ cert, key });
    },
    closeIdle() {
      connections.makeRoom();
      return false;
    },
    close: () =>
      new Promise((resolve) => {
        placement.close();
        server.close(() => resolve());
        connections.close();
      }),
  };
}

function createWebServer(certificate: Certificate | undefined): Server | SecureServer {
  const timeouts = { headersTimeout: GREETING_MS_MAX, connectionsCheckingInterval: 1000 };
  if (certificate === undefined) return createServer(timeouts);
  const { cert, key } = certificate;
  return process
    .getBuiltinModule('node:https')
    .createServer({ ...timeouts, cert, key, handshakeTimeout: GREETING_MS_MAX });
}

/** The first shard takes the port, and the others accept from its socket. Returns whether this one listens. */
async function listen(server: Server, address: Address, placement: Placement): Promise<boolean> {
  const isFirst = placement.shard === 0;
  const target = isFirst ? address : { fd: await placement.sharedListener() };
  if ('fd' in target && target.fd < 0) return false;
  try {
    // Each call sets the backlog anew, and with a descriptor only the second argument counts.
    await once(server.listen({ ...target, exclusive: true }, BACKLOG), 'listening');
  } catch (error) {
    throw listenError('gateway', address, error as NodeJS.ErrnoException);
  } finally {
    if (isFirst) placement.shareListener(server.listening ? descriptorOf(server) : -1);
  }
  return true;
}

function readFirstBytes(stream: Socket, use: (firstBytes: Buffer) => void): void {
  const drop = (): void => {
    clearTimeout(timer);
    stream.destroy();
  };
  const timer = setTimeout(drop, GREETING_MS_MAX).unref();
  stream.once('end', drop).once('close', drop);
  stream.once('data', (firstBytes: Buffer) => {
    clearTimeout(timer);
    stream.off('end', drop).off('close', drop);
    use(firstBytes);
  });
}

const pipelinedCounts = new WeakMap<Socket, number>();

/** A pipelined request starts when the reply before it has left, or one packet could ask for a thousand large values. */
function inTurn({ socket }: IncomingMessage, response: ServerResponse, start: () => void): void {
  if (socket.destroyed) return;
  if (response.socket !== null) return start();
  const count = (pipelinedCounts.get(socket) ?? 0) + 1;
  if (count > PIPELINED_MAX) {
    socket.destroy();
    return;
  }
  pipelinedCounts.set(socket, count);
  response.once('socket', () => {
    pipelinedCounts.set(socket, (pipelinedCounts.get(socket) ?? 1) - 1);
    // The response is not ready for use before this event has returned.
    process.nextTick(() => socket.destroyed || start());
  });
}

function headOf({ method = '', url = '', headers }: IncomingMessage): HttpHead {
  const [path] = url.split('?', 1);
  return { method, path, query: url.slice(path.length + 1), headers: headers as HttpHead['headers'] };
}

function connectionOf(request: IncomingMessage, response: ServerResponse): HttpConnection {
  const connection: HttpConnection = {
    onEnded: undefined,
    reply({ status, headers, body }) {
      response.statusCode = status;
      for (const [name, value] of Object.entries(headers)) response.setHeader(name, value);
      response.end(body);
      if (request.complete) return;
      // The rest of a refused body is read and dropped, so that the client gets to see the refusal, but not for ever.
      const timer = setTimeout(() => request.complete || request.socket.destroy(), GREETING_MS_MAX).unref();
      request.once('close', () => clearTimeout(timer));
    },
    readBody(onChunk) {
      request.on('data', (chunk: Buffer) => onChunk(chunk, false));
      request.on('end', () => onChunk(NO_BYTES, true));
    },
    close: () => {
      request.socket.destroy();
    },
  };
  response.on('close', () => connection.onEnded?.());
  return connection;
}

function rawReply({ status, headers, body }: HttpReply): Buffer {
  const fields = Object.entries({ ...headers, connection: 'close', 'content-length': Buffer.byteLength(body) });
  const lines = fields.map(([name, value]) => `${name}: ${value}\r\n`).join('');
  return Buffer.concat([Buffer.from(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${lines}\r\n`), Buffer.from(body)]);
}

function refuse(stream: Duplex, reply: HttpReply): void {
  stream.on('error', () => stream.destroy());
  stream.end(rawReply(reply), () => stream.destroy());
}
