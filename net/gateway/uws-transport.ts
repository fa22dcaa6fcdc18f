import { STATUS_CODES } from 'node:http';
import { createRequire } from 'node:module';
import type * as Uws from '@trufflesuite/uws-js-unofficial';
import { type Address, listenError } from '../address.js';
import { guardExit } from './exit-guard.js';
import { MESSAGE_BYTES_MAX, SUBPROTOCOL } from './protocol.js';
import type { HttpExchange, HttpHead, HttpReply, Listener, Service, SocketHandler } from './transport.js';

type UwsModule = typeof Uws;

/** The native module, if there is one for this Node.js. */
export function loadUws(): UwsModule | undefined {
  const require = createRequire(import.meta.url);
  // The repack's own entry point falls back to a stand-in that prints warnings and throws on a bad WebSocket frame.
  const binary = `uws_${process.platform}_${process.arch}_${process.versions.modules}.node`;
  for (const name of ['uWebSockets.js', `@trufflesuite/uws-js-unofficial/binaries/${binary}`]) {
    try {
      return require(name) as UwsModule;
    } catch {
      continue;
    }
  }
  return undefined;
}

/** Shares the port with the other threads that listen on it. */
export function listenWithUws(uws: UwsModule, address: Address, service: Service): Listener {
  const app = uws.App() as Uws.TemplatedApp & { close(): void };
  app.ws<{ handler: SocketHandler }>('/*', {
    maxPayloadLength: MESSAGE_BYTES_MAX,
    // The gateway has its own rules for silence and for unread output. These limits would drop messages.
    idleTimeout: 0,
    maxBackpressure: 0,
    sendPingsAutomatically: false,
    upgrade(response, request, context) {
      const refusal = service.checkUpgrade(headOf(request));
      if (refusal !== undefined) return send(response, refusal);
      response.upgrade({}, request.getHeader('sec-websocket-key'), SUBPROTOCOL, '', context);
    },
    open(socket) {
      socket.getUserData().handler = service.open({
        send: (message) => void socket.send(message, true),
        unsentBytes: () => socket.getBufferedAmount(),
        close: (code, reason) => (socket.getBufferedAmount() > 0 ? socket.close() : socket.end(code, reason)),
      });
    },
    message: (socket, message, isBinary) => socket.getUserData().handler.receive(new Uint8Array(message), isBinary),
    close: (socket) => socket.getUserData().handler.closed(),
  });
  app.any('/*', (response, request) => service.request(headOf(request), exchangeOf(response)));

  let listens = false;
  const close = guardExit(
    () => app.listen(address.host, address.port, (socket) => void (listens = Boolean(socket))),
    () => app.close(),
  );
  if (listens) return { close: async () => close() };
  close();
  throw listenError('gateway', address, Object.assign(new Error(), { code: 'EADDRINUSE' }));
}

function headOf(request: Uws.HttpRequest): HttpHead {
  const headers = Object.create(null) as Record<string, string>;
  request.forEach((name, value) => (headers[name] = value));
  return { method: request.getCaseSensitiveMethod(), path: request.getUrl(), query: request.getQuery() ?? '', headers };
}

function exchangeOf(response: Uws.HttpResponse): HttpExchange {
  let isOpen = true;
  const exchange: HttpExchange = {
    onAborted: undefined,
    reply(reply) {
      if (!isOpen) return;
      isOpen = false;
      send(response, reply);
    },
    readBody: (onChunk) => void response.onData((chunk, isLast) => onChunk(new Uint8Array(chunk), isLast)),
  };
  response.onAborted(() => {
    isOpen = false;
    exchange.onAborted?.();
  });
  return exchange;
}

function send(response: Uws.HttpResponse, { status, headers, body }: HttpReply): void {
  response.cork(() => {
    response.writeStatus(`${status} ${STATUS_CODES[status]}`);
    for (const [name, value] of Object.entries(headers)) response.writeHeader(name, value);
    if (status === 204) response.endWithoutBody();
    else response.end(body);
  });
}
