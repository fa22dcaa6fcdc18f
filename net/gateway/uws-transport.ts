import { closeSync, writeFileSync } from 'node:fs';
import { STATUS_CODES } from 'node:http';
import { createRequire } from 'node:module';
import type * as Uws from '@trufflesuite/uws-js-unofficial';
import { type Address, listenError } from '../address.js';
import { libc } from '../libc.js';
import type { Certificate } from './certificate.js';
import { guardExit } from './exit-guard.js';
import { FRAGMENT_BYTES } from '../protocol/frames.js';
import { SilentSockets } from './silent-sockets.js';
import type { Admission, HttpConnection, HttpHead, HttpReply, Listener, Service, SocketHandler } from './transport.js';
import { UwsSocket } from './uws-socket.js';

type UwsModule = typeof Uws;

/**
 * A reply without a body is queued whether or not the client reads, and nothing shows the queue. So one in this many
 * ends its connection, which is long before the kernel's buffers are full.
 */
const EMPTY_REPLIES_PER_CONNECTION = 1000;
const MFD_CLOEXEC = 1;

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

type App = Uws.TemplatedApp & { close(): void };

/** Shares the port with the other threads that listen on it. */
export function listenWithUws(
  uws: UwsModule,
  address: Address,
  certificate: Certificate | undefined,
  service: Service,
): Listener {
  // An app cannot change its certificate. A new one takes the port over, and the old one keeps its connections.
  const apps: App[] = [];
  let listening: Uws.us_listen_socket | undefined;
  const listen = (files: CertificateFiles | undefined): void => {
    const app = createApp(uws, files, service);
    const last = listening;
    apps.push(app);
    app.listen(address.host, address.port, (socket) => {
      if (socket) listening = socket;
    });
    if (listening === last) throw listenError('gateway', address, Object.assign(new Error(), { code: 'EADDRINUSE' }));
    if (last !== undefined) uws.us_listen_socket_close(last);
  };
  const close = guardExit(
    () => listen(certificate),
    () => apps.forEach((app) => app.close()),
  );
  const silentSockets = new SilentSockets(address.port, certificate !== undefined);
  return {
    transport: 'uWebSockets.js',
    setCertificate: (next) => withFilesOf(next, listen),
    closeIdle: (pressure) => silentSockets.sweep(pressure),
    close: async () => close(),
  };
}

type CertificateFiles = Pick<Certificate, 'certPath' | 'keyPath'>;

/** The library reads only files, and the user's may have changed since they were checked, or be in another encoding. */
function withFilesOf(certificate: Certificate, use: (files: CertificateFiles) => void): void {
  const descriptor = process.platform === 'linux' ? libc('int memfd_create(str, int)')('mainz', MFD_CLOEXEC) : -1;
  if (descriptor < 0) return use(certificate);
  try {
    writeFileSync(descriptor, `${certificate.cert}\n${certificate.key}`);
    const path = `/proc/self/fd/${descriptor}`;
    use({ certPath: path, keyPath: path });
  } finally {
    closeSync(descriptor);
  }
}

function createApp(uws: UwsModule, files: CertificateFiles | undefined, service: Service): App {
  const app = (
    files === undefined
      ? uws.App()
      : uws.SSLApp({ cert_file_name: files.certPath, key_file_name: files.keyPath, ssl_prefer_low_memory_usage: true })
  ) as App;
  app.ws<{ admission: Admission; socket?: UwsSocket; handler?: SocketHandler }>('/*', {
    maxPayloadLength: FRAGMENT_BYTES,
    // The gateway has its own rules for silence and for unread output. These limits would drop messages.
    idleTimeout: 0,
    maxBackpressure: 0,
    sendPingsAutomatically: false,
    upgrade(response, request, context) {
      const verdict = service.admit(headOf(request));
      if ('status' in verdict) return connectionOf(response).reply(verdict);
      response.upgrade({ admission: verdict }, request.getHeader('sec-websocket-key'), verdict.protocol, '', context);
    },
    open(socket) {
      const data = socket.getUserData();
      data.socket = new UwsSocket(socket);
      data.handler = data.admission.open(data.socket);
    },
    drain: (socket) => socket.getUserData().socket?.drain(),
    message: (socket, message, isBinary) => socket.getUserData().handler?.receive(new Uint8Array(message), isBinary),
    ping: (socket) => socket.getUserData().handler?.pinged(),
    close: (socket) => socket.getUserData().handler?.closed(),
  });
  app.any('/*', (response, request) => service.request(headOf(request), connectionOf(response)));
  return app;
}

function headOf(request: Uws.HttpRequest): HttpHead {
  const headers = Object.create(null) as Record<string, string>;
  request.forEach((name, value) => {
    headers[name] = value;
  });
  return { method: request.getCaseSensitiveMethod(), path: request.getUrl(), query: request.getQuery() ?? '', headers };
}

function connectionOf(response: Uws.HttpResponse): HttpConnection {
  let isOpen = true;
  const ended = (): void => {
    if (!isOpen) return;
    isOpen = false;
    connection.onEnded?.();
  };
  const connection: HttpConnection = {
    onEnded: undefined,
    reply(reply) {
      if (!isOpen) return;
      const isLast = reply.body.length === 0 && Math.random() * EMPTY_REPLIES_PER_CONNECTION < 1;
      if (isLast) setImmediate(() => isOpen && sendAndClose(response, reply));
      else response.cork(() => send(response, reply, ended));
    },
    readBody: (onChunk) => {
      response.onData((chunk, isLast) => onChunk(new Uint8Array(chunk), isLast));
    },
    close: () => {
      if (isOpen) response.close();
    },
  };
  response.onAborted(ended);
  return connection;
}

function writeHead(response: Uws.HttpResponse, { status, headers }: HttpReply): void {
  response.writeStatus(`${status} ${STATUS_CODES[status]}`);
  for (const [name, value] of Object.entries(headers)) response.writeHeader(name, value);
}

/** What the socket does not take stays here, where it is counted. `end` would copy it into a queue without limit. */
function send(response: Uws.HttpResponse, reply: HttpReply, onSent: () => void): void {
  writeHead(response, reply);
  if (reply.status === 204) {
    response.endWithoutBody();
    return onSent();
  }
  const body = typeof reply.body === 'string' ? Buffer.from(reply.body) : reply.body;
  const sendFrom = (offset: number): boolean => {
    const [isTaken, isSent] = response.tryEnd(body.subarray(offset), body.length);
    if (isSent) onSent();
    return isTaken;
  };
  if (!sendFrom(0)) response.onWritable(sendFrom);
}

/** Ends the head itself, since `end` closes a connection only once the client has read everything. */
function sendAndClose(response: Uws.HttpResponse, reply: HttpReply): void {
  response.cork(() => {
    writeHead(response, reply);
    if (reply.status !== 204) response.writeHeader('content-length', '0');
    response.writeHeader('connection', 'close\r\n');
  });
  response.close();
}
