import { randomInt } from 'node:crypto';
import type { MessagePort } from 'node:worker_threads';
import { MainzError, toPlainError } from '../../api/errors.js';
import { SESSIONS_MAX } from '../../engine/store/layout.js';
import { Doorbell } from '../threads/doorbell.js';
import type { Observer } from '../observation/observer.js';
import type { CoordinatorMethod, ToCoordinator, ToSession } from '../session/port-protocol.js';
import { createChannelMemory } from '../threads/session-frames.js';
import type { Shards } from './shards.js';

export type CoordinatorMethods = Record<CoordinatorMethod, (argument: unknown, sessionId: number) => unknown>;

/** The threads that use this node. Each has a port, whose closing shows that the thread has gone. */
export class Sessions {
  private readonly ports = new Map<number, MessagePort>();
  /** An id stays taken until every shard has freed the locks that carry it. */
  private readonly takenIds = new Set<number>();
  private readonly staying = new Set<MessagePort>();
  private unavailable: string | undefined = undefined;
  private refusal: MainzError | undefined = undefined;

  constructor(
    private readonly shards: Shards,
    private readonly lease: SharedArrayBuffer,
    private readonly observer: Observer,
    private readonly methods: CoordinatorMethods,
  ) {}

  /** A session that `staysToTheEnd` takes no locks, and is not asked to close when the node leaves. */
  open(port: MessagePort, staysToTheEnd = false): void {
    let id = 1;
    while (this.takenIds.has(id)) id++;
    const tooMany =
      id > SESSIONS_MAX && new MainzError('FULL', `a node serves at most ${SESSIONS_MAX} threads at once`);
    const refusal = this.refusal ?? tooMany;
    if (refusal) return dismiss(port, refusal);
    this.takenIds.add(id);
    this.ports.set(id, port);
    if (staysToTheEnd) this.staying.add(port);
    const bell = new Doorbell().buffer;
    const shards = this.shards.data.map(({ table, bell }) => ({ table, bell, channel: createChannelMemory() }));
    shards.forEach(({ channel }, i) => this.shards.tell(i, { kind: 'openSession', id, channel, bell }));
    const memory = {
      id,
      firstTag: randomInt(2 ** 23),
      hashSecret: this.shards.hashSecret,
      lease: this.lease,
      bell,
      meter: this.observer.openMeter(id),
      shards,
    };
    post(port, { kind: 'welcome', memory, unavailable: this.unavailable });
    port.on('message', (message: ToCoordinator) => {
      this.receive(id, port, message);
    });
    port.once('close', () => {
      this.ports.delete(id);
      this.observer.closeMeter(id);
      this.shards.tellAll({ kind: 'closeSession', id });
    });
  }

  private async receive(sessionId: number, port: MessagePort, message: ToCoordinator): Promise<void> {
    if (message.kind === 'adopt') return this.open(message.port);
    if (message.kind === 'database') return this.observer.labels.addDatabase(message.id, message.name);
    if (message.kind === 'caller') return this.observer.addCaller(sessionId, message.name);
    const { id, method, argument } = message;
    try {
      post(port, { kind: 'reply', id, result: await this.methods[method](argument, sessionId) });
    } catch (error) {
      post(port, { kind: 'reply', id, error: toPlainError(error) });
    }
  }

  onClosed(id: number): void {
    this.takenIds.delete(id);
  }

  tellAll(message: ToSession): void {
    for (const port of this.ports.values()) post(port, message);
  }

  setUnavailable(reason: string | undefined): void {
    if (reason === this.unavailable) return;
    this.unavailable = reason;
    this.tellAll({ kind: 'unavailable', reason });
  }

  askToClose(): void {
    this.refusal = new MainzError('CLOSED', 'the node is closing');
    for (const port of this.ports.values()) if (!this.staying.has(port)) post(port, { kind: 'closing' });
  }

  stop(error: MainzError): void {
    this.refusal = error;
    for (const port of this.ports.values()) dismiss(port, error);
  }
}

function post(port: MessagePort, message: ToSession): void {
  port.postMessage(message);
}

function dismiss(port: MessagePort, error: MainzError): void {
  post(port, { kind: 'stopped', error: toPlainError(error) });
  port.close();
}
