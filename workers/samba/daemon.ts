import type { ClusterEvent } from '../../api/backend.js';
import type { Key } from '../../engine/store/key.js';
import { Service, u32s, UNKNOWN_NODE } from '../../net/samba/protocol.js';
import type { AddressChange } from '../addresses/host-services.js';
import type { Log } from '../coordinator/log.js';
import { Count } from '../observation/meter.js';
import type { ThreadSession } from '../session/thread-session.js';
import type { ShardThread } from '../shard/shard-thread.js';
import { addressControls, messageFor } from './address-controls.js';
import { Bulk } from './bulk.js';
import { ChainLocks } from './chain-locks.js';
import { Checkouts } from './checkouts.js';
import { Clients } from './clients.js';
import { Controls } from './controls.js';
import { databaseControls, spreadDatabase } from './database-controls.js';
import type { Databases, VolatileDatabase } from './databases.js';
import { evict, isSambaProcess, mayHoldLocks } from './evict.js';
import { Freezer } from './freezer.js';
import { nodeControls } from './node-controls.js';
import { Packets } from './packets.js';
import { Readiness } from './readiness.js';
import { Router, type RouterEnvironment } from './router.js';
import type { SambaSettings } from './settings.js';
import { SocketHandlers } from './socket-handlers.js';
import { Statistics } from './statistics.js';
import type { TdbStore } from './tdb-store.js';

const LEADER_EVERY_MS = 1000;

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
export class SambaDaemon {
  private readonly router: Router;
  private readonly databases: Databases;
  private readonly cluster: ThreadSession;
  private readonly clients = new Clients();
  private readonly statistics = new Statistics();
  private readonly lastRecovery = { startedAtMs: 0, endedAtMs: 0 };
  private readonly chains: ChainLocks;
  private readonly freezer: Freezer;
  private readonly checkouts: Checkouts;
  private readonly bulk: Bulk;
  private readonly controls: Controls;
  private readonly socketHandlers: SocketHandlers;
  private readonly leaderTimer = setInterval(() => this.announceLeader(), LEADER_EVERY_MS);

  /** Resolves once clients can connect. */
  static async start(parts: DaemonParts): Promise<SambaDaemon> {
    const daemon = new SambaDaemon(parts);
    await daemon.clients.listen(parts.settings.socketPath, daemon.socketHandlers);
    return daemon;
  }

  private constructor({ settings, databases, store, thread, cluster, log, sendNote }: DaemonParts) {
    const { clients, statistics, lastRecovery } = this;
    const { pnn } = settings;
    const { records: shard, services } = thread.core;
    const { context } = shard;
    const turnSoon = (): void => thread.turnSoon();
    const deliver = (service: bigint, data: Buffer): void => this.deliver(service, data);
    const noteCall = (database: VolatileDatabase, key: Key): void => this.noteCall(database, key);
    const announceLeader = (): Promise<void> => this.announceLeader();
    const runControl: Controls['run'] = (request, client) => this.controls.run(request, client);

    const chains = new ChainLocks(
      () => statistics.lockWaits,
      () => thread.turn(),
    );
    const freezer = new Freezer(databases, context.lease, settings.leaseMs, log);
    const readiness = new Readiness(services.replica, freezer, context.lease);
    const checkouts = new Checkouts(shard, databases, chains, { pnn, statistics, freezer, log, turnSoon, noteCall });
    const router = new Router(context, services.messenger, {
      pnn,
      statistics,
      runControl,
      deliver,
      sendNote,
      turnSoon,
    });

    const node = { pnn, settings, cluster, router };
    const commits = { replica: services.replica, readiness, statistics, log, turnSoon };
    const records = { shard, databases, checkouts };
    const bulk = new Bulk({ ...node, ...commits, ...records, store, chains, deliver });
    const packets = new Packets({ ...node, ...records, freezer, statistics, runControl, deliver, turnSoon });
    const handlers = {
      ...nodeControls({ ...node, log, clients, freezer, readiness, statistics, lastRecovery, announceLeader }),
      ...addressControls(node),
      ...databaseControls({ ...node, ...commits, ...records, store, bulk }),
      ...bulk.controls(),
    };

    this.databases = databases;
    this.cluster = cluster;
    this.chains = chains;
    this.freezer = freezer;
    this.checkouts = checkouts;
    this.router = router;
    this.bulk = bulk;
    this.controls = new Controls(handlers, log);
    this.socketHandlers = new SocketHandlers(thread, context, packets, { pnn, log, clients, router });

    freezer.onLate = () => evict(clients.all, ({ openCalls }) => openCalls > 0);
    freezer.onStuck = () => evict(clients.all, isSambaProcess);
    cluster.onEvent = (event) => this.onEvent(event);
    thread.afterTurn = () => this.socketHandlers.flush();
  }

  /** Takes a packet that another node's daemon has sent by way of the coordinators. */
  onNote(from: number, packet: Uint8Array): void {
    this.router.receive(from, Buffer.from(packet));
  }

  onAddressChange(change: AddressChange): void {
    this.deliver(...messageFor(change));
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

  /** Samba locks the records that are in its files without a word, so only its calls can be counted. */
  private noteCall({ recordsId, name }: VolatileDatabase, key: Key): void {
    const { cluster } = this;
    cluster.nameDatabase(recordsId, name);
    cluster.session.meter?.use(key);
    cluster.session.meter?.count(Count.calls);
  }

  private deliver(service: bigint, data: Buffer): void {
    this.statistics.client.sent += this.clients.deliver(service, data);
    this.bulk.onMessage(service, data);
  }

  private async announceLeader(): Promise<void> {
    const status = await this.cluster.status().catch(() => undefined);
    this.deliver(Service.leader, u32s(status?.leader ?? UNKNOWN_NODE));
  }

  private onEvent({ name, detail }: ClusterEvent): void {
    const { lastRecovery, router } = this;
    if (name === 'recoveryStarted') lastRecovery.startedAtMs = Date.now();
    if (name !== 'recoveryFinished') return;
    lastRecovery.startedAtMs = Date.now() - detail.durationMs;
    lastRecovery.endedAtMs = Date.now();
    this.statistics.recoveries++;
    this.deliver(Service.reconfigure, Buffer.alloc(0));
    for (const database of this.databases.all.reverse()) void spreadDatabase(router, database);
  }
}
