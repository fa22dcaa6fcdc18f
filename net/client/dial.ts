import type { IncomingMessage } from 'node:http';
import { WebSocket } from 'ws';
import { ERROR_CODES, MainzError, type PlainError } from '../../api/errors.js';
import { formatAddress, GATEWAY_PORT, parseAddress } from '../address.js';
import { encodeSecret, MESSAGE_BYTES_MAX, SUBPROTOCOLS } from '../protocol/frames.js';
import type { GatewaySocket } from './gateway-socket.js';

const HANDSHAKE_MS_MAX = 2000;
const REFUSAL_CHARACTERS_MAX = 4096;

export interface Credentials {
  secret: string | undefined;
  /** In PEM. */
  ca: string | undefined;
  isAdministration?: boolean;
}

export interface Wishes {
  headers?: Record<string, string>;
  /** The shard that should serve the connection, modulo their count. */
  shard?: number;
}

/** Turns `host:port`, with or without a scheme, into a WebSocket URL. */
export function gatewayUrl(text: string, needsTls = false): string {
  if (typeof text !== 'string') throw new MainzError('INVALID', "a gateway's address must be a string");
  // What is refused here is not repeated, since a user or a query may hold a secret.
  const match = /^(?:(?:ws|http)(s?):\/\/)?([^/@?#]*)\/?$/i.exec(text.trim());
  if (match === null) {
    throw new MainzError(
      'INVALID',
      'a gateway is host:port, after ws://, wss://, http://, https:// or nothing, with no path or user',
    );
  }
  const [, secureMark, hostAndPort] = match;
  const address = formatAddress(parseAddress(hostAndPort, secureMark ? 443 : GATEWAY_PORT, 'gateway'));
  if (needsTls && secureMark === '') throw new MainzError('INVALID', `ca is for TLS; write wss://${address}`);
  const url = `${secureMark || needsTls ? 'wss' : 'ws'}://${address}`;
  if (!URL.canParse(url)) throw new MainzError('INVALID', `gateway: ${JSON.stringify(text)} is not an address`);
  return url;
}

function causeOf(url: string, { code = '', message }: NodeJS.ErrnoException): string {
  if (code === 'ECONNREFUSED') return 'connection refused';
  if (code === 'EPROTO') return 'the TLS handshake failed; the gateway may have no TLS';
  if (code === 'ECONNRESET' && url.startsWith('ws:')) return `${message}; a gateway with TLS needs wss://`;
  return /SELF_SIGNED|UNABLE_TO/.test(code) ? `${message}; name its authority with ca` : message || code;
}

/** Opens a socket, paused until the caller listens. Rejects with the gateway's own refusal, or with `UNAVAILABLE`. */
export function dial(
  url: string,
  credentials: Credentials,
  signal: AbortSignal,
  wishes: Wishes = {},
): Promise<GatewaySocket> {
  const { secret, ca, isAdministration } = credentials;
  const headers: Record<string, string> = { ...wishes.headers };
  if (secret !== undefined) headers.authorization = `Bearer ${encodeSecret(secret)}`;
  if (isAdministration === true) headers['mainz-purpose'] = 'administration';
  return new Promise((resolve, reject) => {
    const socket = new WebSocket(url, [...SUBPROTOCOLS], {
      headers,
      ca,
      maxPayload: MESSAGE_BYTES_MAX,
      perMessageDeflate: false,
      // Masks keep a web page's script from forging requests to a proxy. Here they would only cost a copy.
      generateMask: (mask) => {
        mask.fill(0);
      },
    });
    const settle = (): void => {
      clearTimeout(timer);
      signal.removeEventListener('abort', giveUp);
    };
    const fail = ({ code, message }: PlainError): void => {
      settle();
      reject(new MainzError(code, `${url}: ${message}`));
      socket.terminate();
    };
    const giveUp = (): void => fail({ code: 'UNAVAILABLE', message: 'no answer' });
    // An answer may be waiting to be read, if this process was blocked.
    const timer = setTimeout(
      () => setImmediate(() => socket.readyState === WebSocket.CONNECTING && giveUp()),
      HANDSHAKE_MS_MAX,
    );
    signal.addEventListener('abort', giveUp);
    socket.on('error', (error) => fail({ code: 'UNAVAILABLE', message: causeOf(url, error) }));
    socket.on('unexpected-response', (_, response) => {
      void readRefusal(response).then(fail);
    });
    socket.on('open', () => {
      settle();
      socket.pause();
      resolve(wrap(socket));
    });
  });
}

function wrap(socket: WebSocket): GatewaySocket {
  let isTerminated = false;
  return {
    protocol: socket.protocol,
    listen(handler) {
      socket.on('message', (message: Buffer) => isTerminated || handler.receive(message));
      socket.on('close', (_, reason) => isTerminated || handler.closed(reason.toString()));
      socket.resume();
    },
    send: (fragment) => socket.send(fragment),
    async close() {
      if (socket.readyState === WebSocket.CLOSED) return;
      const timer = setTimeout(() => socket.terminate(), 1000);
      await new Promise((resolve) => socket.once('close', resolve).close());
      clearTimeout(timer);
    },
    terminate() {
      isTerminated = true;
      socket.terminate();
    },
  };
}

async function readRefusal(response: IncomingMessage): Promise<PlainError> {
  const foreign: PlainError = { code: 'UNAVAILABLE', message: `not a mainz gateway (HTTP ${response.statusCode})` };
  try {
    let text = '';
    for await (const chunk of response.setEncoding('utf8')) {
      text += chunk;
      if (text.length > REFUSAL_CHARACTERS_MAX) return foreign;
    }
    const { code, message } = JSON.parse(text) as PlainError;
    return ERROR_CODES.includes(code) ? { code, message } : foreign;
  } catch {
    return foreign;
  }
}
