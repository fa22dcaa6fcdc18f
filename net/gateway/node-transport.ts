import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import { type WebSocket, WebSocketServer } from 'ws';
import { type Address, listenError } from '../address.js';
import { MESSAGE_BYTES_MAX, SUBPROTOCOL } from './protocol.js';
import type { HttpExchange, HttpHead, HttpReply, Listener, Service } from './transport.js';

const NO_BYTES = new Uint8Array(0);

/** Takes the port for this thread alone. */
export async function listenWithNode(address: Address, service: Service): Promise<Listener> {
  const sockets = new WebSocketServer({
    noServer: true,
    maxPayload: MESSAGE_BYTES_MAX,
    handleProtocols: () => SUBPROTOCOL,
  });
  const server = createServer((request, response) => service.request(headOf(request), exchangeOf(request, response)));
  server.on('upgrade', (request, stream, firstBytes) => {
    const refusal = service.checkUpgrade(headOf(request));
    if (refusal !== undefined) refuse(stream, refusal);
    else sockets.handleUpgrade(request, stream, firstBytes, (socket) => serve(socket, service));
  });
  try {
    await once(server.listen(address), 'listening');
  } catch (error) {
    throw listenError('gateway', address, error as NodeJS.ErrnoException);
  }
  // A failed accept, as when descriptors run out, costs only that client.
  server.on('error', () => undefined);
  return {
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        server.closeAllConnections();
        for (const socket of sockets.clients) socket.terminate();
      }),
  };
}

function serve(socket: WebSocket, service: Service): void {
  const handler = service.open({
    send: (message) => socket.send(Buffer.from(message)),
    unsentBytes: () => socket.bufferedAmount,
    close: (code, reason) => (socket.bufferedAmount > 0 ? socket.terminate() : socket.close(code, reason)),
  });
  socket.on('message', (message, isBinary) => handler.receive(message as Buffer, isBinary));
  socket.on('error', () => handler.closed());
  socket.on('close', () => handler.closed());
}

function headOf({ method = '', url = '', headers }: IncomingMessage): HttpHead {
  const [path] = url.split('?', 1);
  return { method, path, query: url.slice(path.length + 1), headers: headers as HttpHead['headers'] };
}

function exchangeOf(request: IncomingMessage, response: ServerResponse): HttpExchange {
  const exchange: HttpExchange = {
    onAborted: undefined,
    reply({ status, headers, body }) {
      if (response.headersSent) return;
      response.statusCode = status;
      for (const [name, value] of Object.entries(headers)) response.setHeader(name, value);
      response.end(body);
    },
    readBody(onChunk) {
      request.on('data', (chunk: Buffer) => onChunk(chunk, false));
      request.on('end', () => onChunk(NO_BYTES, true));
    },
  };
  response.on('close', () => response.headersSent || exchange.onAborted?.());
  return exchange;
}

function refuse(stream: Duplex, { status, headers, body }: HttpReply): void {
  const fields = Object.entries({ ...headers, connection: 'close', 'content-length': Buffer.byteLength(body) });
  const lines = fields.map(([name, value]) => `${name}: ${value}\r\n`).join('');
  stream.on('error', () => stream.destroy());
  stream.write(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${lines}\r\n`);
  stream.end(body, () => stream.destroy());
}
