import { messageOf } from '../../api/errors.js';
import type { StorageStatus } from '../../api/storage-types.js';
import { Timing } from '../../engine/cluster/timing.js';
import { LeaseBoard } from '../../engine/lease-board.js';
import type { CopiesReport } from '../../engine/persistent/report.js';
import { isFull } from '../../engine/persistent/room.js';
import type { Roster } from '../../engine/records/routes.js';
import { type Directions, ShardLinks } from '../../net/peers/shard-links.js';
import { fastClock, monotonicMs } from '../threads/clock.js';
import { Doorbell } from '../threads/doorbell.js';
import type { ChannelMemory } from '../threads/session-frames.js';
import { LmdbStore } from '../persistent/lmdb-store.js';
import { ShardCore, type ShardCoreEnvironment, type ShardParts } from './shard-core.js';
import { Poller } from './poller.js';
import { Figure, type FromShard, type ShardData } from './protocol.js';

/** The same on every node, whatever its lease, since peers count on the signs of life. */
const LINK_CHECK_MS = 500;

/** Runs a shard on an event loop: it takes a turn whenever a ring, a link or a timer has something for it. */
export class ShardThread implements ShardCoreEnvironment {
  readonly core: ShardCore;
  readonly links: ShardLinks;
  readonly poller: Poller;
  afterTurn: (() => void) | undefined = undefined;
  private readonly bell: Doorbell;
  private readonly figures: Float64Array;
  private readonly timing: Timing;
  private readonly linkCheck: NodeJS.Timeout;
  private timer: NodeJS.Timeout | undefined = undefined;
  private timerAtMs = Infinity;
  private turnIsPlanned = false;
  private installedAtMs = 0;
  private complainedOf = 0;
  private stopped = false;
  /** The session that runs in this thread. Ringing its bell would cost system calls and a round of the event loop. */
  private guest: { id: number; pump: () => void; isDue: boolean } | undefined = undefined;

  constructor(
    private readonly data: ShardData,
    parts: Pick<ShardParts, 'settings' | 'store'>,
    private readonly tell: (message: FromShard) => void,
  ) {
    this.bell = new Doorbell(data.bell);
    this.figures = new Float64Array(data.figures);
    this.timing = new Timing(data.settings.leaseMs);
    this.core = new ShardCore({ ...data, ...parts }, new LeaseBoard(monotonicMs, data.lease, fastClock), this);
    this.poller = new Poller(
      () => this.core.hasRingWork() && this.turn(),
      () => this.sleep(),
    );
    const { records } = this.core;
    this.links = new ShardLinks(data.links, {
      onFrame: (frame, from) => records.receive(frame, from),
      onActivity: this.turn,
      onBroken: (link, reason, isLocal) =>
        this.complain(`a link between shards broke: ${reason}`, isLocal ? undefined : link.node),
    });
    this.linkCheck = setInterval(() => this.checkLinks(), LINK_CHECK_MS);
    if (parts.store instanceof LmdbStore) {
      parts.store.onSynced = () => this.setDiskBusy(true);
      void parts.store.watch((status) => this.onStorage(status));
    }
  }

  readonly turn = (): void => {
    if (this.stopped) return;
    const { core, figures } = this;
    const hasMore = core.turn();
    if (core.hadLoneRequest) this.poller.extend();
    this.links.flush();
    this.afterTurn?.();
    const { context, replication } = core.records;
    figures[Figure.turns]++;
    figures[Figure.entries] = context.table.entryCount;
    figures[Figure.memoryUsedBytes] = context.table.usedBytes;
    figures[Figure.migrationsIn] = context.migrationsIn;
    figures[Figure.migrationsOut] = context.migrationsOut;
    figures[Figure.delegations] = context.delegations;
    figures[Figure.revocations] = context.revocations;
    figures[Figure.framesSent] = this.links.framesSent;
    if (replication.quarantine.isInUse) this.publishBackups();
    const madeRoom = core.flushSessions();
    if (hasMore || madeRoom) this.turnSoon();
    else if (this.poller.isPolling) this.bell.stayAwake();
    else this.sleep();
    const { guest } = this;
    if (guest?.isDue !== true) return;
    guest.isDue = false;
    guest.pump();
  };

  private publishBackups(): void {
    const { figures } = this;
    const { backups, lackingCount, mendableCount } = this.core.records.replication;
    figures[Figure.replicates] = 1;
    figures[Figure.replicatedRecords] = backups.ownedCount;
    figures[Figure.recordsWithoutBackup] = lackingCount;
    figures[Figure.recordsAwaitingBackup] = mendableCount;
    figures[Figure.backupsToSend] = backups.dueCount;
  }

  openSession(id: number, channel: ChannelMemory, bell: Doorbell): void {
    const ring = (): void => {
      if (this.guest?.id === id) this.guest.isDue = true;
      else bell.ring();
    };
    this.core.openSession(id, channel, { ring });
  }

  closeSession(id: number): void {
    if (this.guest?.id === id) this.guest = undefined;
    this.core.closeSession(id);
  }

  host(id: number, pump: () => void): void {
    this.guest = { id, pump, isDue: false };
  }

  private sleep(): void {
    if (!this.stopped && !this.bell.sleep(this.core.hasRingWork, this.turn)) this.turnSoon();
  }

  turnSoon(): void {
    if (this.turnIsPlanned) return;
    this.turnIsPlanned = true;
    this.bell.stayAwake();
    setImmediate(this.plannedTurn);
  }

  private readonly plannedTurn = (): void => {
    this.turnIsPlanned = false;
    this.turn();
  };

  install(roster: Roster, directions: Directions): void {
    this.core.install(roster);
    this.links.install(this.core.records.context.routes, directions);
    this.installedAtMs = monotonicMs();
  }

  discard(): void {
    this.links.disconnect();
    this.core.discard();
  }

  private onStorage(status: StorageStatus): void {
    this.tell({ kind: 'storage', status });
    this.core.services.replica.resume();
    this.turn();
  }

  private checkLinks(): void {
    // Long enough for the coordinator to exclude a silent node first.
    this.links.check(Math.max(10, (5 * this.timing.leaseMs) / LINK_CHECK_MS));
    const { links, generation } = this.core.records.context.routes;
    const laggard = links.find((link) => !link.reported) ?? links.find((link) => !link.open);
    if (generation > 0 && laggard !== undefined && monotonicMs() - this.installedAtMs > this.timing.recoveryTimeoutMs) {
      this.complain('the recovery has stalled', laggard.node);
    }
    this.turn();
  }

  private complain(reason: string, about: number | undefined): void {
    this.tell({ kind: 'complaint', generation: this.core.records.context.routes.generation, reason, about });
  }

  wakeAt(timeMs: number): void {
    if (timeMs >= this.timerAtMs || this.stopped) return;
    clearTimeout(this.timer);
    this.timerAtMs = timeMs;
    this.timer = setTimeout(this.wake, Math.max(1, Math.ceil(timeMs - monotonicMs())));
  }

  private readonly wake = (): void => {
    this.timerAtMs = Infinity;
    this.core.tick();
    this.turn();
  };

  wantGeneration(generation: number, reason: string): void {
    if (generation !== this.complainedOf) this.complain(reason, undefined);
    this.complainedOf = generation;
  }

  diskFailed(error: unknown): void {
    const why = messageOf(error);
    const { dataDir } = this.data.settings;
    const code = isFull(error) || /no space|ENOSPC|quota/i.test(why) ? 'FULL' : 'UNAVAILABLE';
    this.tell({
      kind: 'diskFailed',
      error: {
        code,
        message: `cannot write a persistent database in ${dataDir}: ${code === 'FULL' && !isFull(error) ? 'the disk is full: ' : ''}${why}`,
      },
    });
  }

  copiesInDoubt(generation: number): void {
    this.tell({ kind: 'copiesInDoubt', generation });
  }

  reportCopies(report: CopiesReport): void {
    this.tell({ kind: 'copies', report });
  }

  setDiskBusy(isBusy: boolean): void {
    this.figures[Figure.diskBusySinceMs] = isBusy ? monotonicMs() : 0;
  }

  log(level: 'info' | 'warn', message: string): void {
    this.tell({ kind: 'log', level, message });
  }

  recovered(generation: number): void {
    this.tell({ kind: 'recovered', number: generation });
  }

  backedUp(generation: number): void {
    this.tell({ kind: 'backedUp', number: generation });
  }

  backupsOverrun(generation: number): void {
    this.tell({ kind: 'backupsOverrun', generation });
  }

  handedOver(generation: number): void {
    this.tell({ kind: 'handedOver', number: generation });
  }

  stop(): void {
    this.stopped = true;
    clearInterval(this.linkCheck);
    clearTimeout(this.timer);
    this.links.close();
    this.bell.ring();
  }
}
