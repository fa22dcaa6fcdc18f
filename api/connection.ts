import { EventEmitter } from 'node:events';
import type { RecordBackend } from './backend.js';
import { MainzError } from './errors.js';
import { Groups } from './group.js';
import type { Group, GroupMember, JoinOptions } from './group-types.js';
import { checkDatabaseName } from './input.js';
import { listenForMessages, MESSAGES_DATABASE, sendMessage } from './messages.js';
import { ReplicatedDatabase } from './persistent-database.js';
import type { AttachOptions, Bytes, Database, MessageListener, PersistentDatabase, WaitOptions } from './types.js';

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
  readonly #groups: Groups;

  constructor(backendOf: BackendOf, openVolatile: (name: string) => Volatile) {
    super();
    backends.set(this, backendOf);
    this.#openVolatile = openVolatile;
    this.#groups = new Groups(backendOf);
  }

  attach(name: string, options: { persistent: true }): Promise<PersistentDatabase>;
  attach(name: string, options?: { persistent?: false }): Promise<Volatile>;
  async attach(name: string, options?: AttachOptions): Promise<Volatile | PersistentDatabase> {
    checkDatabaseName(name);
    const { persistent = false, ...unknown } = { ...options };
    if (typeof persistent !== 'boolean' || Object.keys(unknown).length > 0 || name.startsWith('mainz:')) {
      throw new MainzError(
        'INVALID',
        'attach takes a name that does not start with "mainz:", and the option persistent, true or false',
      );
    }
    return persistent ? ReplicatedDatabase.attach(name, backendsOf(this)) : this.#openVolatile(name);
  }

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
