import { X509Certificate } from 'node:crypto';
import { BaseConnection } from '../../api/connection.js';
import { RecordDatabase } from '../../api/database.js';
import { MainzError } from '../../api/errors.js';
import { checkOptions } from '../../api/input.js';
import type { HotKey, LockStatus } from '../../api/observation-types.js';
import type { AdminCommand, ClusterStatus, Connection, Database } from '../../api/types.js';
import { COMMAND_BYTES_MAX } from '../protocol/command.js';
import { Ask, Subject } from '../protocol/frames.js';
import { decodeText } from '../user-files/text-file.js';
import { gatewayUrl } from './dial.js';
import { Dialer } from './dialer.js';
import type { GatewaySocket } from './gateway-socket.js';
import { Link } from './link.js';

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
  const { secret, timeoutMs, signal } = options ?? {};
  if (secret !== undefined && typeof secret !== 'string') throw new MainzError('INVALID', 'secret must be a string');
  const ca = options?.ca === undefined ? undefined : authorities(options.ca);
  const credentials = { secret, ca, isAdministration: purpose === 'administration' };
  const dialer = new Dialer([...new Set(list.map((url) => gatewayUrl(url, ca !== undefined)))], credentials);
  return new Client(await firstSocket(dialer, timeoutMs, signal), dialer, timeoutMs ?? DEFAULT_TIMEOUT_MS);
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

async function firstSocket(dialer: Dialer, timeoutMs = 0, signal?: AbortSignal): Promise<GatewaySocket> {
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

class Client extends BaseConnection<Database> implements Connection {
  readonly #link: Link;
  #closing: Promise<void> | undefined;

  constructor(socket: GatewaySocket, dialer: Dialer, reconnectTimeoutMs: number) {
    super(
      (name) => this.#link.database(name),
      (name) => new RecordDatabase(name, this.#link.database(name)),
    );
    this.#link = new Link(socket, dialer, reconnectTimeoutMs, ({ name, detail }) => this.emit(name, detail));
  }

  status(): Promise<ClusterStatus> {
    return this.#link.calls.inspect(Subject.status);
  }

  hotKeys(): Promise<HotKey[]> {
    return this.#link.calls.inspect(Subject.hotKeys);
  }

  locks(): Promise<LockStatus[]> {
    return this.#link.calls.inspect(Subject.locks);
  }

  async administer(command: AdminCommand): Promise<void> {
    const json = Buffer.from(JSON.stringify(command ?? null));
    if (json.length > COMMAND_BYTES_MAX) throw new MainzError('TOO_LARGE', 'the command is too long');
    await this.#link.calls.ask(Ask.administer, 0, {}, undefined, json);
  }

  protected disconnect(): Promise<void> {
    this.#closing ??= this.#link.close();
    return this.#closing;
  }
}
