import type { ClusterEvent } from '../../api/backend.js';
import { BaseConnection } from '../../api/connection.js';
import { RecordDatabase } from '../../api/database.js';
import { MainzError } from '../../api/errors.js';
import type { HotKey, LockStatus } from '../../api/observation-types.js';
import type { AdminCommand, ClusterStatus, Connection, Database } from '../../api/types.js';
import { COMMAND_BYTES_MAX } from '../protocol/command.js';
import { Subject } from '../protocol/frames.js';
import { ClientHolds } from './client-holds.js';
import type { Connected } from './link.js';
import type { ClientSettings } from './links.js';
import { Router } from './router.js';

/** What `connect` returns. It reaches the outside only through its settings, so the simulator runs it too. */
export class Client extends BaseConnection<Database> implements Connection {
  readonly #router: Router;
  readonly #holds: ClientHolds;
  #closing: Promise<void> | undefined;

  constructor(first: Connected, settings: Omit<ClientSettings, 'onEvent'>) {
    super(
      (name) => this.#router.database(name),
      (name) => new RecordDatabase(name, this.#router.database(name)),
      (name) => this.#holds.backendOver(this.#router.database(name)),
    );
    // Later, so that a listener that throws does not pass for a bad message.
    const onEvent = ({ name, detail }: ClusterEvent): void => process.nextTick(() => this.emit(name, detail));
    this.#router = new Router(first, { ...settings, onEvent });
    this.#holds = new ClientHolds(settings.loop, (error) => this.#router.endHoldWaits(error));
  }

  status(): Promise<ClusterStatus> {
    return this.#router.inspect(Subject.status);
  }

  hotKeys(): Promise<HotKey[]> {
    return this.#router.inspect(Subject.hotKeys);
  }

  locks(): Promise<LockStatus[]> {
    return this.#router.inspect(Subject.locks);
  }

  async administer(command: AdminCommand): Promise<void> {
    const json = Buffer.from(JSON.stringify(command ?? null));
    if (json.length > COMMAND_BYTES_MAX) throw new MainzError('TOO_LARGE', 'the command is too long');
    await this.#router.administer(json);
  }

  protected disconnect(): Promise<void> {
    this.#closing ??= this.#holds.close()?.then(() => this.#router.close()) ?? this.#router.close();
    return this.#closing;
  }
}
