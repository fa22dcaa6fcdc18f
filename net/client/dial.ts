import { randomBytes } from 'node:crypto';
import type { ClientRequest, IncomingMessage } from 'node:http';
import { connect, isIP, type Socket } from 'node:net';
import { ERROR_CODES, MainzError, type PlainError } from '../../api/errors.js';
import { formatAddress, GATEWAY_PORT, parseAddress } from '../address.js';
import { encodeSecret, SUBPROTOCOLS } from '../protocol/frames.js';
import { acceptanceOf, SHARD_HEADER, shardAlpnName } from '../protocol/websocket-handshake.js';
import { type GatewaySocket, UpgradedSocket } from './gateway-socket.js';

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

function openSocket({ protocol, hostname, port }: URL, ca: string | undefined, shard: number | undefined): Socket {
  const host = hostname.replace(/^\[|\]$/g, '');
  if (protocol === 'ws:') return connect({ host, port: Number(port || 80) });
  const ALPNProtocols = shard === undefined ? undefined : ['http/1.1', shardAlpnName(shard)];
  const servername = isIP(host) === 0 ? host : undefined;
  return process
    .getBuiltinModule('node:tls')
    .connect({ host, port: Number(port || 443), servername, ca, ALPNProtocols });
}

function requestUpgrade(url: URL, key: string, credentials: Credentials, wishes: Wishes): ClientRequest {
  const { secret, ca, isAdministration } = credentials;
  const headers: Record<string, string> = { host: url.host };
  if (wishes.shard !== undefined) headers[SHARD_HEADER] = String(wishes.shard);
  if (secret !== undefined) headers.authorization = `Bearer ${encodeSecret(secret)}`;
  if (isAdministration === true) headers['mainz-purpose'] = 'administration';
  // An import of node:http would also load the WebSocket client of Node.js, which takes longer than all of ours.
  return process.getBuiltinModule('node:http').request({
    createConnection: () => openSocket(url, ca, wishes.shard),
    headers: {
      ...headers,
      ...wishes.headers,
      connection: 'Upgrade',
      upgrade: 'websocket',
      'sec-websocket-version': '13',
      'sec-websocket-key': key,
      'sec-websocket-protocol': SUBPROTOCOLS.join(', '),
    },
  });
}

function problemWithUpgrade({ headers }: IncomingMessage, key: string): string | undefined {
  if (headers.upgrade?.toLowerCase() !== 'websocket' || headers['sec-websocket-accept'] !== acceptanceOf(key))
    return 'a wrong WebSocket handshake';
  if (headers['sec-websocket-extensions'] !== undefined) return 'a WebSocket extension that was not offered';
  return SUBPROTOCOLS.includes(headers['sec-websocket-protocol'] ?? '') ? undefined : 'no subprotocol that was offered';
}

/** Opens a socket, paused until the caller listens. Rejects with the gateway's own refusal, or with `UNAVAILABLE`. */
export function dial(
  url: string,
  credentials: Credentials,
  signal: AbortSignal,
  wishes: Wishes = {},
): Promise<GatewaySocket> {
  return new Promise((resolve, reject) => {
    const key = randomBytes(16).toString('base64');
    const request = requestUpgrade(new URL(url), key, credentials, wishes);
    let isSettled = false;
    const settle = (): void => {
      isSettled = true;
      clearTimeout(timer);
      signal.removeEventListener('abort', giveUp);
    };
    const fail = ({ code, message }: PlainError): void => {
      if (isSettled) return;
      settle();
      reject(new MainzError(code, `${url}: ${message}`));
      request.destroy();
    };
    const giveUp = (): void => fail({ code: 'UNAVAILABLE', message: 'no answer' });
    // An answer may be waiting to be read, if this process was blocked.
    const timer = setTimeout(() => setImmediate(giveUp), HANDSHAKE_MS_MAX);
    signal.addEventListener('abort', giveUp);
    request.on('error', (error) => fail({ code: 'UNAVAILABLE', message: causeOf(url, error) }));
    request.on('response', (response) => {
      void readRefusal(response).then(fail);
    });
    request.on('upgrade', (response, socket, firstBytes) => {
      const problem = problemWithUpgrade(response, key);
      if (problem !== undefined) fail({ code: 'UNAVAILABLE', message: `not a mainz gateway (${problem})` });
      if (isSettled) {
        socket.destroy();
        return;
      }
      settle();
      resolve(new UpgradedSocket(socket, firstBytes, response.headers['sec-websocket-protocol'] ?? ''));
    });
    request.end();
  });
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
