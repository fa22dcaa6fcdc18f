import { EventEmitter } from 'node:events';
import type { WebSocket } from 'ws';
import type { RecordBackend } from '../../api/backend.js';
import { RecordDatabase } from '../../api/database.js';
import { MainzError } from '../../api/errors.js';
import { checkDatabaseName, checkOptions } from '../../api/input.js';
import type { AdminCommand, ClusterStatus, Connection, Database } from '../../api/types.js';
import { COMMAND_BYTES_MAX } from '../gateway/command.js';
import { Ask, DATABASES_MAX } from '../gateway/protocol.js';
import { gatewayUrl } from './dial.js';
import { Dialer } from './dialer.js';
import { Link } from './link.js';

export interface ConnectOptions {
  /** The secret that the gateways were started with. */
  secret?: string;
  /**
   * How long to go on looking for a gateway: in `connect`, and in each call that finds the connection gone. By default
   * `connect` tries each gateway once, and a call waits 5000.
   */
  timeoutMs?: number;
  /** Ends the wait in `connect`. It has no effect afterwards. */
  signal?: AbortSignal;
}

const DEFAULT_PATIENCE_MS = 5000;

/** Connects to the first of the gateways that answers, and to the next whenever that one fails. */
export async function connect(urls: string | readonly string[], options?: ConnectOptions): Promise<Connection> {
  const list: readonly string[] = typeof urls === 'string' ? urls.split(',') : urls;
  if (!Array.isArray(list) || list.length === 0) {
    throw new MainzError('INVALID', "connect takes a gateway's address, or a list of them");
  }
  checkOptions(options);
  const { secret, timeoutMs, signal } = options ?? {};
  if (secret !== undefined && typeof secret !== 'string') throw new MainzError('INVALID', 'secret must be a string');
  const dialer = new Dialer([...new Set(list.map(gatewayUrl))], secret);
  return new Client(await firstSocket(dialer, timeoutMs, signal), dialer, timeoutMs ?? DEFAULT_PATIENCE_MS);
}

async function firstSocket(dialer: Dialer, timeoutMs = 0, signal?: AbortSignal): Promise<WebSocket> {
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

class Client extends EventEmitter implements Connection {
  readonly #link: Link;
  readonly #databases = new Map<string, Database>();
  #closing: Promise<void> | undefined;

  constructor(socket: WebSocket, dialer: Dialer, patienceMs: number) {
    super();
    this.#link = new Link(socket, dialer, patienceMs, ({ name, detail }) => this.emit(name, detail));
  }

  async attach(name: string): Promise<Database> {
    const { calls } = this.#link;
    if (calls.closed !== undefined) throw calls.closed;
    checkDatabaseName(name);
    const known = this.#databases.get(name);
    if (known !== undefined) return known;
    if (this.#databases.size === DATABASES_MAX) {
      throw new MainzError('FULL', `a client may attach ${DATABASES_MAX} databases`);
    }
    const number = this.#link.attach(name);
    const backend: RecordBackend = {
      lock: (key, options) => calls.ask(Ask.lock, number, options, key),
      fetch: (key, options) => calls.ask(Ask.fetch, number, options, key),
      put: (key, value, options) => calls.ask(Ask.put, number, options, key, value),
    };
    const database = new RecordDatabase(name, backend);
    this.#databases.set(name, database);
    return database;
  }

  async status(): Promise<ClusterStatus> {
    const json = await this.#link.calls.ask<Uint8Array>(Ask.status, 0, {});
    return JSON.parse(Buffer.from(json).toString()) as ClusterStatus;
  }

  async administer(command: AdminCommand): Promise<void> {
    const json = Buffer.from(JSON.stringify(command ?? null));
    if (json.length > COMMAND_BYTES_MAX) throw new MainzError('TOO_LARGE', 'the command is too long');
    await this.#link.calls.ask(Ask.administer, 0, {}, undefined, json);
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#link.close());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
