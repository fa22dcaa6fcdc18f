import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { MainzError } from '../../api/errors.js';
import { FRAGMENT_BYTES } from '../protocol/frames.js';
import { WebSocketConnection, type WebSocketRules } from '../protocol/websocket.js';
import { acceptanceOf } from '../protocol/websocket-handshake.js';
import { errorReply } from './http-replies.js';
import { QUEUED_OVERHEAD_BYTES } from './limits.js';
import type { Admission, HttpReply } from './transport.js';

const RULES: WebSocketRules = {
  isMasked: true,
  messageBytesMax: FRAGMENT_BYTES,
  framesMax: 256,
  goodbyeMsMax: 4000,
  // Pongs count as unread output, which has its own limit.
  queuedPongsMax: Infinity,
};
/** A client with more than this to read is not told why it is dropped. With TLS, even a prompt one has a little. */
const BEHIND_BYTES_MAX = 16 * 1024;
const KEY_PATTERN = /^[+/\dA-Za-z]{22}==$/;
/** Version 8 is a draft with the same framing. */
const VERSIONS = ['13', '8'];

/** Returns a reply if the request is not a WebSocket handshake. */
export function checkHandshake({ method, headers }: IncomingMessage): HttpReply | undefined {
  const refusal = (need: string): HttpReply => errorReply(new MainzError('INVALID', `a WebSocket needs ${need}`));
  if (method !== 'GET') return { ...refusal('the method GET'), status: 405 };
  if (headers.upgrade?.toLowerCase() !== 'websocket') return refusal('the header Upgrade: websocket');
  if (!KEY_PATTERN.test(headers['sec-websocket-key'] ?? '')) return refusal('a Sec-WebSocket-Key of 16 bytes');
  if (Number(headers['content-length'] ?? 0) > 0 || 'transfer-encoding' in headers)
    return refusal('a request without a body');
  if (VERSIONS.includes(headers['sec-websocket-version'] ?? '')) return undefined;
  const reply = refusal('Sec-WebSocket-Version: 13');
  reply.headers['sec-websocket-version'] = VERSIONS.join(', ');
  return reply;
}

/** Answers a handshake that has passed `checkHandshake`. Returns the socket that has the connection from now on. */
export function serveWebSocket({ socket, headers }: IncomingMessage, firstBytes: Buffer, admission: Admission): Socket {
  const { remoteAddress = '' } = socket;
  socket.write(
    'HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n' +
      `Sec-WebSocket-Accept: ${acceptanceOf(headers['sec-websocket-key'] ?? '')}\r\n` +
      `Sec-WebSocket-Protocol: ${admission.protocol}\r\n\r\n`,
  );
  const connection = new WebSocketConnection(socket, firstBytes, RULES);
  const unsentBytes = (): number => connection.socket.writableLength + connection.queuedCount * QUEUED_OVERHEAD_BYTES;
  const handler = admission.open({
    remoteAddress,
    send: (message) => connection.send(message),
    unsentBytes,
    close: (code, reason) => (unsentBytes() > BEHIND_BYTES_MAX ? connection.destroy() : connection.close(code, reason)),
  });
  connection.listen(handler);
  return connection.socket;
}
