import { setTimeout as sleep } from 'node:timers/promises';
import { MainzError, messageOf } from '../../api/errors.js';
import type { ClusterEvent } from '../../api/backend.js';
import type { Replica } from '../../engine/persistent/replica.js';
import type { RecordShard } from '../../engine/records/record-shard.js';
import type { ClientHandlers, ClientSocket } from '../../net/samba/client-socket.js';
import { type ControlRequest, type ControlResult, Service, u32s, UNKNOWN_NODE } from '../../net/samba/protocol.js';
import type { AddressCommands } from '../addresses/commands.js';
import type { AddressChange } from '../addresses/host-services.js';
import type { Log } from '../coordinator/log.js';
import type { Key } from '../../engine/store/key.js';
import { Count } from '../observation/meter.js';
import type { ThreadSession } from '../session/thread-session.js';
import type { ShardThread } from '../shard/shard-thread.js';
import { addressControls, announceChange } from './address-controls.js';
import { Bulk } from './bulk.js';
import { ChainLocks } from './chain-locks.js';
import { Checkouts } from './checkouts.js';
import { Clients } from './clients.js';
import { databaseControls, spreadDatabase } from './database-controls.js';
import { type Databases, Refusal, type VolatileDatabase } from './databases.js';
import { evict, isSambaProcess, mayHoldLocks } from './evict.js';
import { Freezer } from './freezer.js';
import { type ControlHandler, nodeControls, type Outcome, resultOf } from './node-controls.js';
import { Packets } from './packets.js';
import { Router, type RouterEnvironment } from './router.js';
import type { SambaSettings } from './settings.js';
import { Statistics } from './statistics.js';
import type { TdbStore } from './tdb-store.js';

const LEADER_EVERY_MS = 1000;
const READY_POLL_MS = 20;
const UNKNOWN_CONTROLS_LOGGED_MAX = 1000;

export interface DaemonParts {
  settings: SambaSettings;
  databases: Databases;
  store: TdbStore;
  thread: ShardThread;
  cluster: ThreadSession;
  log: Log;
  sendNote: RouterEnvironment['sendNote'];
}

/** What stands in for ctdbd, in the node's one shard. It ties the parts together and follows the node's state. */
export class SambaDaemon implements ClientHandlers, RouterEnvironment {
  readonly settings: SambaSettings;
  readonly databases: Databases;
  readonly store: TdbStore;
  readonly cluster: ThreadSession;
  readonly log: Log;
  readonly sendNote: RouterEnvironment['sendNote'];
  readonly pnn: number;
  readonly shard: RecordShard;
  readonly replica: Replica;
  readonly clients = new Clients();
  readonly chains: ChainLocks;
  readonly checkouts: Checkouts;
  readonly freezer: Freezer;
  readonly router: Router;
  readonly bulk = new Bulk(this);
  statistics = new Statistics();
  lastRecovery = { startedAtMs: 0, endedAtMs: 0 };
  private wasReady = false;
  private readonly thread: ShardThread;
  private readonly packets = new Packets(this);
  private readonly controls: Record<number, ControlHandler | undefined>;
  private readonly unknownControls = new Set<number>();
  private readonly withOutput: ClientSocket[] = [];
  private readonly leaderTimer = setInterval(() => {
    this.announceLeader();
  }, LEADER_EVERY_MS);

  constructor(parts: DaemonParts) {
    ({
      settings: this.settings,
      databases: this.databases,
      store: this.store,
      thread: this.thread,
      cluster: this.cluster,
      log: this.log,
      sendNote: this.sendNote,
    } = parts);
    const { records, services } = parts.thread.core;
    this.pnn = parts.settings.pnn;
    this.shard = records;
    this.replica = services.replica;
    this.chains = new ChainLocks(
      () => this.statistics.lockWaits,
      () => this.thread.turn(),
    );
    this.checkouts = new Checkouts(records, this.databases, this.chains, this);
    this.freezer = new Freezer(this.databases, records.context.lease, this.settings.leaseMs, this.log);
    this.freezer.onLate = () => evict(this.clients.all, ({ openCalls }) => openCalls > 0);
    this.freezer.onStuck = () => evict(this.clients.all, isSambaProcess);
    this.router = new Router(records.context, services.messenger, this);
    this.controls = {
      ...nodeControls(this),
      ...addressControls(this),
      ...databaseControls(this),
      ...this.bulk.controls(),
    };
    this.cluster.onEvent = (event) => this.onEvent(event);
    this.thread.afterTurn = () => this.flush();
  }

  /** Samba locks the records that are in its files without a word, so only its calls can be counted. */
  noteCall({ recordsId, name }: VolatileDatabase, key: Key): void {
    const { cluster } = this;
    cluster.nameDatabase(recordsId, name);
    cluster.session.meter?.use(key);
    cluster.session.meter?.count(Count.calls);
  }

  get generation(): number {
    return this.shard.context.routes.generation;
  }

  /** The node has a lease, clean files, and persistent databases that are up to date. */
  get isReady(): boolean {
    const isReady = this.replica.isReady && this.freezer.isClean && this.shard.context.lease.runs();
    this.wasReady ||= isReady;
    return isReady;
  }

  get hasStarted(): boolean {
    return this.wasReady || this.isReady;
  }

  async untilReady(): Promise<void> {
    while (!this.isReady) await sleep(READY_POLL_MS);
  }

  turnSoon(): void {
    this.thread.turnSoon();
  }

  onPacket(client: ClientSocket, packet: Buffer): void {
    this.statistics.client.received++;
    this.packets.handle(client, packet);
  }

  onRead(packetCount: number): void {
    if (packetCount === 1 && this.packets.isAwaitingLoneCall) this.thread.poller.extend();
    this.thread.turn();
  }

  onOutput(client: ClientSocket): void {
    if (this.withOutput.push(client) === 1) queueMicrotask(() => this.flush());
  }

  private flush(): void {
    for (let client; (client = this.withOutput.pop()) !== undefined;) client.flush();
  }

  onClose(client: ClientSocket, complaint: string | undefined): void {
    if (complaint !== undefined) this.log.warn({ pid: client.pid }, `a client is dropped for ${complaint}`);
    this.clients.forget(client);
    for (const [service, data] of client.farewells)
      for (const node of this.router.members) this.router.message(node, service, data);
  }

  deliver(service: bigint, data: Buffer): void {
    this.statistics.client.sent += this.clients.deliver(service, data);
    this.bulk.onMessage(service, data);
  }

  async runControl(request: ControlRequest, client?: ClientSocket): Promise<ControlResult> {
    const { opcode } = request;
    const handler = this.controls[opcode];
    if (handler === undefined) {
      const isNew = !this.unknownControls.has(opcode) && this.unknownControls.size < UNKNOWN_CONTROLS_LOGGED_MAX;
      if (isNew) {
        this.log.warn(`control ${opcode} is not supported, and is refused`);
        this.unknownControls.add(opcode);
      }
      return { status: -1, error: `control ${opcode} is not supported by mainz` };
    }
    try {
      return resultOf((await handler(request, client)) as Outcome);
    } catch (error) {
      const isExpected = error instanceof Refusal || error instanceof RangeError || error instanceof MainzError;
      this.log[isExpected ? 'debug' : 'error'](`control ${opcode} failed: ${messageOf(error)}`);
      return { status: -1, error: messageOf(error) };
    }
  }

  async announceLeader(): Promise<void> {
    const status = await this.cluster.status().catch(() => undefined);
    this.deliver(Service.leader, u32s(status?.leader ?? UNKNOWN_NODE));
  }

  /** Calls the coordinator, which keeps the addresses and runs the scripts. */
  askHost<Method extends keyof AddressCommands>(
    method: Method,
    ...parameters: Parameters<AddressCommands[Method]>
  ): Promise<Awaited<ReturnType<AddressCommands[Method]>>> {
    return this.cluster.call('host', { method, parameters }) as Promise<Awaited<ReturnType<AddressCommands[Method]>>>;
  }

  onAddressChange(change: AddressChange): void {
    announceChange(this, change);
  }

  private onEvent({ name, detail }: ClusterEvent): void {
    if (name === 'recoveryStarted') this.lastRecovery = { ...this.lastRecovery, startedAtMs: Date.now() };
    if (name !== 'recoveryFinished') return;
    this.lastRecovery = { startedAtMs: Date.now() - detail.durationMs, endedAtMs: Date.now() };
    this.statistics.recoveries++;
    this.deliver(Service.reconfigure, Buffer.alloc(0));
    for (const database of this.databases.all.reverse()) void spreadDatabase(this, database, this.router.members);
  }

  /** The other nodes now take this one's processes for dead, and discard their locks and share modes. So they must end. */
  discard(): void {
    evict(this.clients.all, mayHoldLocks);
    this.checkouts.discard();
    this.freezer.discard();
    this.router.review();
  }

  close(): void {
    clearInterval(this.leaderTimer);
    this.clients.close();
    for (const part of [this.checkouts, this.chains, this.router, this.freezer]) part.close();
  }
}
