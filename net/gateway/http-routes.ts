import { isUtf8 } from 'node:buffer';
import type { Eventually, NodeBackend, RecordBackend } from '../../api/backend.js';
import { MainzError } from '../../api/errors.js';
import { checkDatabaseName, checkOptions, keyBytes } from '../../api/input.js';
import { VALUE_BYTES_MAX } from '../../api/limits.js';
import { untilReplicating } from '../../api/replicated-database.js';
import { ESCAPED_PREFIX, REPLICATED_PREFIX, replicatedName } from '../../api/replication.js';
import type { WaitOptions } from '../../api/types.js';
import { COMMAND_BYTES_MAX, parseCommand } from '../protocol/command.js';
import { contentReply, errorReply, jsonReply, NO_CONTENT } from './http-replies.js';
import { observationRoute } from './observation-routes.js';
import type { HttpExchange, HttpHead, HttpReply } from './transport.js';

const USAGE = `mainz gateway

GET    /v1/db/DATABASE/KEY   read a record
PUT    /v1/db/DATABASE/KEY   store the body in it
DELETE /v1/db/DATABASE/KEY   delete it
GET    /v1/status            the cluster's status
GET    /v1/top               its hot keys
GET    /v1/locks             who holds and who waits
GET    /v1/history           this node's rates, waits and events
GET    /dashboard            all of these, for a browser
GET    /metrics              for Prometheus
GET    /healthz, /readyz     whether it runs, and whether it serves
POST   /v1/admin             run a command, such as {"action":"recover"}
WebSocket at /               locks, for the client library

DATABASE and KEY are percent-encoded. ?timeoutMs=N limits the wait for a record.
?replicated=true means the replicated database of that name.
`;

/** For all the HTTP requests of one shard together. */
const BODY_BYTES_HELD_MAX = 256 * 1024 * 1024;

interface Call {
  head: HttpHead;
  /** Aborts if the client goes. */
  signal: AbortSignal;
  /** To be called before the first `await`. */
  body(bytesMax: number): Promise<Buffer>;
}

interface Query {
  isReplicated: boolean;
  wait: WaitOptions;
}

type Methods = Partial<Record<string, (call: Call) => Promise<HttpReply>>>;

export class HttpRoutes {
  private bodyBytesHeld = 0;
  /** A cluster's protocol never goes back, so one answer is enough. */
  private isReplicating = false;

  constructor(
    private readonly node: NodeBackend,
    private readonly isReady: () => boolean,
  ) {}

  async serve(head: HttpHead, exchange: HttpExchange): Promise<void> {
    const controller = new AbortController();
    exchange.onAborted = () => controller.abort();
    const held = { bytes: 0 };
    const { signal } = controller;
    const body = (bytesMax: number): Promise<Buffer> => this.readBody(head, exchange, signal, bytesMax, held);
    exchange.reply(await this.route({ head, signal, body }).catch(errorReply));
    this.bodyBytesHeld -= held.bytes;
  }

  private async route(call: Call): Promise<HttpReply> {
    const { method, path } = call.head;
    const methods = this.methodsAt(path);
    if (methods === undefined) return jsonReply(404, { code: 'INVALID', message: 'no such route; GET / lists them' });
    const handler = Object.hasOwn(methods, method) ? methods[method] : undefined;
    if (handler !== undefined) return handler(call);
    const allowed = Object.keys(methods).join(', ');
    const reply = jsonReply(405, { code: 'INVALID', message: `this route takes ${allowed}` });
    reply.headers.allow = allowed;
    if (method === 'HEAD') reply.body = '';
    return reply;
  }

  private methodsAt(path: string): Methods | undefined {
    const { node } = this;
    if (path === '/') return { GET: async () => contentReply(200, 'text/plain; charset=utf-8', USAGE) };
    const observation = observationRoute(node, path, this.isReady);
    if (observation !== undefined) return { GET: observation };
    if (path === '/v1/admin') {
      return {
        async POST({ body }) {
          await node.administer(parseCommand(await body(COMMAND_BYTES_MAX)));
          return NO_CONTENT;
        },
      };
    }
    const match = /^\/v1\/db\/([^/]*)\/(.*)$/s.exec(path);
    return match === null ? undefined : this.recordMethods(databaseName(match[1]), keyBytes(percentDecode(match[2])));
  }

  private recordMethods(name: string, key: Uint8Array): Methods {
    return {
      GET: async (call) => {
        const value = await this.withDatabase(name, queryOf(call), (database, wait) => database.fetch(key, wait));
        if (value !== undefined) return contentReply(200, 'application/octet-stream', value);
        return jsonReply(404, { code: 'NOT_FOUND', message: 'no such record' });
      },
      PUT: async (call) => {
        const query = queryOf(call);
        const value = await call.body(VALUE_BYTES_MAX);
        await this.withDatabase(name, query, (database, wait) => database.put(key, value, wait));
        return NO_CONTENT;
      },
      DELETE: async (call) => {
        await this.withDatabase(name, queryOf(call), (database, wait) => database.put(key, undefined, wait));
        return NO_CONTENT;
      },
    };
  }

  /** The options are checked last, since the client may have gone in the meantime. */
  private withDatabase<T>(
    name: string,
    { isReplicated, wait }: Query,
    use: (database: RecordBackend, wait: WaitOptions) => Eventually<T>,
  ): Eventually<T> {
    const database = this.node.database(isReplicated ? replicatedName(name) : volatileName(name));
    if (!isReplicated || this.isReplicating) return use(database, checkOptions(wait));
    return this.untilReplicating(database, wait).then((left) => use(database, checkOptions(left)));
  }

  /** Gives the options with what is left of the time. A time of zero is about the lock, and not about the cluster. */
  private async untilReplicating(database: RecordBackend, wait: WaitOptions): Promise<WaitOptions> {
    const { timeoutMs, signal } = checkOptions(wait);
    const startMs = performance.now();
    await untilReplicating(database, () => this.node.status(), { timeoutMs: timeoutMs || undefined, signal });
    this.isReplicating = true;
    return { timeoutMs: timeoutMs && Math.max(1, timeoutMs - (performance.now() - startMs)), signal };
  }

  private readBody(
    head: HttpHead,
    exchange: HttpExchange,
    signal: AbortSignal,
    bytesMax: number,
    held: { bytes: number },
  ): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      const tooLarge = (): MainzError => new MainzError('TOO_LARGE', `the body is over the limit of ${bytesMax} bytes`);
      if (Number(head.headers['content-length']) > bytesMax) return reject(tooLarge());
      let chunks: Buffer[] | undefined = [];
      const refuse = (reason: unknown): void => {
        chunks = undefined;
        reject(reason);
      };
      signal.addEventListener('abort', () => refuse(signal.reason));
      exchange.readBody((chunk, isLast) => {
        if (chunks === undefined) return;
        if (held.bytes + chunk.length > bytesMax) return refuse(tooLarge());
        if (bytesMax > COMMAND_BYTES_MAX && this.bodyBytesHeld + chunk.length > BODY_BYTES_HELD_MAX) {
          return refuse(new MainzError('FULL', 'the gateway holds too many request bodies; try again later'));
        }
        held.bytes += chunk.length;
        this.bodyBytesHeld += chunk.length;
        chunks.push(Buffer.from(chunk));
        if (!isLast) return;
        resolve(Buffer.concat(chunks));
        chunks = undefined;
      });
    });
  }
}

function percentDecode(text: string): Buffer {
  if (/[^!-~]|%(?![0-9a-f]{2})/i.test(text)) {
    throw new MainzError('INVALID', 'the path is not percent-encoded; write % as %25, and other bytes likewise');
  }
  const latin1 = text.replace(/%(..)/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return Buffer.from(latin1, 'latin1');
}

function databaseName(encoded: string): string {
  const bytes = percentDecode(encoded);
  const name = isUtf8(bytes) ? bytes.toString() : '';
  checkDatabaseName(name);
  return name;
}

/** Every name means a volatile database unless the query says otherwise, even one that starts like a replicated one's. */
function volatileName(name: string): string {
  return name.startsWith(REPLICATED_PREFIX) ? ESCAPED_PREFIX + name.slice(REPLICATED_PREFIX.length) : name;
}

function queryOf({ head, signal }: Call): Query {
  let timeoutMs: number | undefined;
  let isReplicated = false;
  for (const [name, value] of new URLSearchParams(head.query)) {
    if (name === 'timeoutMs') {
      timeoutMs = /^\d+$/.test(value) ? Number(value) : NaN;
    } else if (name === 'replicated') {
      if (value !== 'true' && value !== 'false') throw new MainzError('INVALID', 'replicated must be true or false');
      isReplicated = value === 'true';
    } else {
      throw new MainzError('INVALID', `unknown parameter ${JSON.stringify(name)}; there are timeoutMs and replicated`);
    }
  }
  return { isReplicated, wait: checkOptions({ timeoutMs, signal }) };
}
