import { EventEmitter } from 'node:events';
import type { RecordBackend } from './backend.js';
import { RecordDatabase } from './database.js';
import { MainzError } from './errors.js';
import { Groups } from './group.js';
import type { Group, GroupMember, JoinOptions } from './group-types.js';
import { checkDatabaseName } from './input.js';
import { listenForMessages, MESSAGES_DATABASE, sendMessage } from './messages.js';
import { TransactionalDatabase } from './persistent-database.js';
import { untilReplicating } from './replicated-database.js';
import { replicatedName } from './replication.js';
import type {
  AttachOptions,
  Bytes,
  ClusterStatus,
  Database,
  MessageListener,
  PersistentDatabase,
  WaitOptions,
} from './types.js';

type BackendOf = (name: string) => RecordBackend;

const backends = new WeakMap<object, BackendOf>();

/** For mainz's own layers on top of a connection. */
export function backendsOf(connection: object): BackendOf {
  const backendOf = backends.get(connection);
  if (backendOf === undefined)
    throw new MainzError('INVALID', 'expected a node, or what connect or connectThread returns');
  return backendOf;
}

/** What an embedded connection and a client do alike. `backendOf` throws once the connection is closed. */
export abstract class BaseConnection<Volatile extends Database> extends EventEmitter {
  readonly #openVolatile: (name: string) => Volatile;
  readonly #replicatedBackendOf: BackendOf;
  readonly #groups: Groups;

  constructor(backendOf: BackendOf, openVolatile: (name: string) => Volatile, replicatedBackendOf: BackendOf) {
    super();
    backends.set(this, backendOf);
    this.#openVolatile = openVolatile;
    this.#replicatedBackendOf = replicatedBackendOf;
    this.#groups = new Groups(backendOf);
  }

  attach(name: string, options: { persistent: true; replicated?: false }): Promise<PersistentDatabase>;
  attach(name: string, options?: { persistent?: false; replicated?: false }): Promise<Volatile>;
  attach(name: string, options: { replicated: boolean; persistent?: false }): Promise<Database>;
  async attach(name: string, options?: AttachOptions): Promise<Volatile | Database | PersistentDatabase> {
    checkDatabaseName(name);
    const { persistent = false, replicated = false, ...unknown } = { ...options };
    const areFlags = typeof persistent === 'boolean' && typeof replicated === 'boolean';
    if (!areFlags || Object.keys(unknown).length > 0 || name.startsWith('mainz:')) {
      throw new MainzError(
        'INVALID',
        'attach takes a name that does not start with "mainz:", and the option persistent or replicated, true or false',
      );
    }
    if (persistent && replicated) throw new MainzError('INVALID', 'a database is persistent or replicated, not both');
    if (persistent) return TransactionalDatabase.attach(name, backendsOf(this));
    if (!replicated) return this.#openVolatile(name);
    await untilReplicating(backendsOf(this)(replicatedName(name)), () => this.status());
    return new RecordDatabase(name, this.#replicatedBackendOf(replicatedName(name)));
  }

  abstract status(): Promise<ClusterStatus>;

  async send(to: number | 'all', serviceId: bigint, data: Bytes): Promise<void> {
    return sendMessage(backendsOf(this)(MESSAGES_DATABASE), to, serviceId, data);
  }

  async onMessage(serviceId: bigint, listener: MessageListener): Promise<() => void> {
    return listenForMessages(backendsOf(this)(MESSAGES_DATABASE), serviceId, listener);
  }

  joinGroup(name: string, options?: JoinOptions): Promise<Group> {
    return this.#groups.join(name, options);
  }

  groupMembers(name: string, options?: WaitOptions): Promise<GroupMember[]> {
    return this.#groups.members(name, options);
  }

  protected abstract disconnect(): Promise<void>;

  close(): Promise<void> {
    return this.#groups.leaveAll()?.then(() => this.disconnect()) ?? this.disconnect();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
