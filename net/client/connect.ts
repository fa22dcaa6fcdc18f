import { X509Certificate } from 'node:crypto';
import { MainzError } from '../../api/errors.js';
import { checkOptions } from '../../api/input.js';
import type { Connection } from '../../api/types.js';
import { decodeText } from '../user-files/text-file.js';
import { Client } from './client.js';
import { dial as dialWith, gatewayUrl } from './dial.js';
import { type Dial, Dialer } from './dialer.js';
import { REAL_LOOP } from './event-loop.js';
import type { Connected } from './link.js';

export interface ConnectOptions {
  /** The secret that the gateways were started with, or their client token. */
  secret?: string;
  /** The certificates to trust in place of the usual ones, in PEM. With it, every gateway is reached by TLS. */
  ca?: string | Uint8Array;
  /**
   * How long to go on looking for a gateway: in `connect`, and in each call that finds the connection gone. By default
   * `connect` tries each gateway once, and a call waits 5000.
   */
  timeoutMs?: number;
  /** Sends each call to the node that is its key's home, at the addresses that the gateway tells. */
  route?: boolean;
  /** Ends the wait in `connect`. It has no effect afterwards. */
  signal?: AbortSignal;
}

const DEFAULT_TIMEOUT_MS = 5000;

/** Connects to the first of the gateways that answers, and to the next whenever that one fails. */
export function connect(urls: string | readonly string[], options?: ConnectOptions): Promise<Connection> {
  return connectFor('records', urls, options);
}

/** A gateway that has no room for more clients keeps a few places for administration. */
export async function connectFor(
  purpose: 'records' | 'administration',
  urls: string | readonly string[],
  options?: ConnectOptions,
): Promise<Connection> {
  const list: readonly string[] = typeof urls === 'string' ? urls.split(',') : urls;
  if (!Array.isArray(list) || list.length === 0) {
    throw new MainzError('INVALID', "connect takes a gateway's address, or a list of them");
  }
  checkOptions(options);
  const { secret, timeoutMs, signal, route } = options ?? {};
  if (secret !== undefined && typeof secret !== 'string') throw new MainzError('INVALID', 'secret must be a string');
  const ca = options?.ca === undefined ? undefined : authorities(options.ca);
  const credentials = { secret, ca, isAdministration: purpose === 'administration' };
  if (route !== undefined && typeof route !== 'boolean') warn('route must be true or false, so calls are not routed');
  const dial: Dial = (url, ending, wishes) => dialWith(url, credentials, ending, wishes);
  const dialer = new Dialer([...new Set(list.map((url) => gatewayUrl(url, ca !== undefined)))], dial, REAL_LOOP);
  const reconnectTimeoutMs = timeoutMs ?? DEFAULT_TIMEOUT_MS;
  const settings = { loop: REAL_LOOP, dial, dialer, routes: route === true, reconnectTimeoutMs, warn };
  return new Client(await firstSocket(dialer, timeoutMs, signal), settings);
}

function warn(message: string): void {
  process.emitWarning(message, 'MainzWarning');
}

function authorities(ca: string | Uint8Array): string {
  try {
    const pem = decodeText(Buffer.from(ca));
    new X509Certificate(pem);
    return pem;
  } catch {
    throw new MainzError('INVALID', 'ca must hold certificates in PEM');
  }
}

async function firstSocket(dialer: Dialer, timeoutMs = 0, signal?: AbortSignal): Promise<Connected> {
  const search = new AbortController();
  const stop = (): void => search.abort();
  const timer = timeoutMs > 0 && timeoutMs < Infinity ? setTimeout(stop, timeoutMs) : undefined;
  signal?.addEventListener('abort', stop);
  const socket = await dialer.persist(search.signal, () => timeoutMs === 0 || dialer.failure.code !== 'UNAVAILABLE');
  signal?.removeEventListener('abort', stop);
  clearTimeout(timer);
  if (socket !== undefined) return socket;
  signal?.throwIfAborted();
  throw dialer.failure;
}
