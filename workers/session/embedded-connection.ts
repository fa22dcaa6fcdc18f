import { MessageChannel, MessagePort } from 'node:worker_threads';
import type { Eventually, RecordBackend } from '../../api/backend.js';
import { BaseConnection } from '../../api/connection.js';
import { RecordDatabase } from '../../api/database.js';
import type { Cursor, EmbeddedConnection, EmbeddedDatabase, PieceSupplier } from '../../api/embedded-types.js';
import { MainzError } from '../../api/errors.js';
import type { HotKey, LockStatus } from '../../api/observation-types.js';
import type { AdminCommand, ClusterStatus } from '../../api/types.js';
import { SessionCursor } from './cursor.js';
import { databaseId } from './database-id.js';
import { ThreadSession } from './thread-session.js';

/** After this many calls in a row without a wait, one waits for the event loop. */
const CALLS_PER_TURN = 1024;

/**
 * A loop of calls that all take the fast path would never leave the microtask queue. That would starve the
 * application's timers and sockets, and the locks that the shards have granted to its other tasks.
 */
function yielding(backend: RecordBackend): RecordBackend {
  let calls = 0;
  const pace = <T>(result: Eventually<T>): Eventually<T> => {
    if (result instanceof Promise || ++calls < CALLS_PER_TURN) return result;
    calls = 0;
    return new Promise((resolve) => setImmediate(resolve, result));
  };
  return {
    ...backend,
    lock: (key, options) => pace(backend.lock(key, options)),
    fetch: (key, options) => pace(backend.fetch(key, options)),
    put: (key, value, options) => pace(backend.put(key, value, options)),
  };
}

class ThreadDatabase extends RecordDatabase implements EmbeddedDatabase {
  readonly #thread: ThreadSession;

  constructor(name: string, thread: ThreadSession) {
    super(name, yielding(thread.database(name)));
    this.#thread = thread;
  }

  cursor(): Cursor {
    return new SessionCursor(this.#thread.session, databaseId(this.name));
  }

  async supplyOnRecovery(supplier: PieceSupplier): Promise<() => void> {
    if (typeof supplier !== 'function') throw new MainzError('INVALID', 'supplyOnRecovery takes a function');
    this.#thread.checkOpen();
    return this.#thread.session.pieces.add(databaseId(this.name), supplier);
  }
}

export class ThreadConnection extends BaseConnection<EmbeddedDatabase> implements EmbeddedConnection {
  readonly #thread: ThreadSession;

  constructor(thread: ThreadSession) {
    super(
      (name) => {
        thread.checkOpen();
        return thread.database(name);
      },
      (name) => {
        thread.checkOpen();
        return new ThreadDatabase(name, thread);
      },
      (name) => yielding(thread.database(name)),
    );
    this.#thread = thread;
    thread.onEvent = ({ name, detail }) => this.emit(name, detail);
  }

  status(): Promise<ClusterStatus> {
    return this.#thread.status();
  }

  hotKeys(): Promise<HotKey[]> {
    return this.#thread.observe('hotKeys');
  }

  locks(): Promise<LockStatus[]> {
    return this.#thread.observe('locks');
  }

  administer(command: AdminCommand): Promise<void> {
    return this.#thread.administer(command);
  }

  threadPort(): MessagePort {
    const { port1, port2 } = new MessageChannel();
    this.#thread.adopt(port1);
    return port2;
  }

  protected disconnect(): Promise<void> {
    return this.#thread.close();
  }
}

/**
 * Opens the node of this process from a worker thread, with a port from `threadPort()`. The connection keeps the thread
 * alive until it is closed. If the thread ends first, its locks are released.
 */
export async function connectThread(port: MessagePort): Promise<EmbeddedConnection> {
  if (!(port instanceof MessagePort)) throw new MainzError('INVALID', 'connectThread takes a port from threadPort()');
  return new ThreadConnection(await ThreadSession.open(port));
}
