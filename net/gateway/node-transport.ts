import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import { createServer as createSecureServer, Server as SecureServer } from 'node:https';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type WebSocket, WebSocketServer } from 'ws';
import { type Address, listenError } from '../address.js';
import type { Certificate } from './certificate.js';
import { IdleConnections } from './idle-connections.js';
import { QUEUED_OVERHEAD_BYTES } from './limits.js';
import { FRAGMENT_BYTES } from '../protocol/frames.js';
import type { Admission, HttpConnection, HttpHead, HttpReply, Listener, Service } from './transport.js';

const NO_BYTES = new Uint8Array(0);
/** For the TLS handshake, and for a request's head. uWebSockets.js allows as much. */
const GREETING_MS_MAX = 10_000;
const GOODBYE_MS_MAX = 4000;
const PIPELINED_MAX = 16;
/** The parts in which one WebSocket message may arrive. Each costs far more than a byte. */
const PARTS_MAX = 256;
const MESSAGE_BYTES_MIN = 26;

/** Takes the port for this thread alone. */
export async function listenWithNode(
  address: Address,
  certificate: Certificate | undefined,
  connectionsMax: number,
  service: Service,
): Promise<Listener> {
  const protocols = new WeakMap<IncomingMessage, string>();
  const sockets = new WebSocketServer({
    noServer: true,
    clientTracking: false,
    maxPayload: FRAGMENT_BYTES,
    maxBufferedChunks: PARTS_MAX,
    maxFragments: PARTS_MAX,
    handleProtocols: (_, request) => protocols.get(request) ?? false,
  });
  const timeouts = { headersTimeout: GREETING_MS_MAX, connectionsCheckingInterval: 1000 };
  const server =
    certificate === undefined
      ? createServer(timeouts)
      : createSecureServer({
          ...timeouts,
          cert: certificate.cert,
          key: certificate.key,
          handshakeTimeout: GREETING_MS_MAX,
        });
  const connections = new IdleConnections(connectionsMax, (stream, reply) => {
    if (certificate === undefined) stream.write(rawReply(reply));
  });
  server.on('connection', (stream: Socket) => connections.accept(stream));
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
    protocols.set(request, verdict.protocol);
    const { remoteAddress = '' } = request.socket;
    sockets.handleUpgrade(request, stream, firstBytes, (socket) => serve(socket, remoteAddress, verdict));
  });
  try {
    await once(server.listen({ ...address, backlog: 4096 }), 'listening');
  } catch (error) {
    throw listenError('gateway', address, error as NodeJS.ErrnoException);
  }
  // A failed accept, as when descriptors run out, costs only that client.
  server.on('error', () => undefined);
  return {
    setCertificate({ cert, key }) {
      if (server instanceof SecureServer) server.setSecureContext({ cert, key });
    },
    closeIdle() {
      connections.makeRoom();
      return false;
    },
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        connections.close();
      }),
  };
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

function serve(socket: WebSocket, remoteAddress: string, admission: Admission): void {
  /** The messages since the queue was last seen empty. */
  let queuedCount = 0;
  const noteMessage = (): number => {
    queuedCount = socket.bufferedAmount > 0 ? queuedCount + 1 : 0;
    return queuedCount;
  };
  const handler = admission.open({
    remoteAddress,
    // A pooled copy that has to wait would keep its whole pool alive.
    send: (message) => socket.send(noteMessage() > 0 ? new Uint8Array(message) : Buffer.from(message)),
    unsentBytes() {
      const bytes = socket.bufferedAmount;
      return bytes + Math.min(queuedCount, Math.floor(bytes / MESSAGE_BYTES_MIN)) * QUEUED_OVERHEAD_BYTES;
    },
    close(code, reason) {
      if (socket.bufferedAmount > 0) socket.terminate();
      socket.close(code, reason);
      setTimeout(() => socket.terminate(), GOODBYE_MS_MAX).unref();
    },
  });
  socket.on('message', (message, isBinary) => handler.receive(message as Buffer, isBinary));
  socket.on('ping', () => {
    noteMessage();
    handler.pinged();
  });
  socket.on('error', () => {
    handler.closed();
    socket.terminate();
  });
  socket.on('close', () => handler.closed());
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
