import { randomInt } from 'node:crypto';
import { totalmem } from 'node:os';
import { MessageChannel, type TransferListItem, type Worker } from 'node:worker_threads';
import { fromPlainError, MainzError, messageOf } from '../../api/errors.js';
import type { StorageStatus } from '../../api/storage-types.js';
import type { ClusterStatus } from '../../api/types.js';
import type { BackupsReport } from '../../engine/cluster/messages.js';
import type { CopiesReport } from '../../engine/persistent/report.js';
import { createTableMemory } from '../../engine/store/layout.js';
import { countBackedUpRecords, countOwnedRecords } from '../../engine/store/owned-records.js';
import { mayTerminateShards } from '../../net/gateway/exit-guard.js';
import type { LinkSettings } from '../../net/peers/shard-links.js';
import { monotonicMs } from '../threads/clock.js';
import { Doorbell } from '../threads/doorbell.js';
import type { NodeSettings } from '../node/node-options.js';
import type { WaitedKey } from '../observation/waiters.js';
import { Figure, type FromShard, type Milestone, type ShardData, type ToShard } from '../shard/protocol.js';
import { spawnThread } from '../threads/spawn.js';

/** How long a shard gets to end by itself. */
const STOP_TIMEOUT_MS = 3000;
const RESERVED_BYTES_MIN = 512 * 1024 ** 2;
const OF_GENERATIONS: readonly Milestone['kind'][] = ['installed', 'recovered', 'backedUp', 'handedOver'];

export interface ShardsHandlers {
  /** Every shard has reached it. */
  onMilestone(milestone: Milestone): void;
  onComplaint(generation: number, reason: string, about: number | undefined): void;
  onNote(to: number, data: Uint8Array): void;
  onCopiesInDoubt(generation: number): void;
  onBackupsOverrun(generation: number): void;
  onCopies(report: CopiesReport): void;
  onLog(level: 'info' | 'warn', message: string): void;
  onFunctions(digest: string): void;
  onDiskFailure(error: MainzError): void;
  onFailure(error: MainzError): void;
}

/** The coordinator's hold on the shard threads. */
export class Shards {
  readonly hashSecret = [randomInt(2 ** 32) | 0, randomInt(2 ** 32) | 0] as const;
  readonly data: ShardData[];
  /** As the first shard last reported it. */
  storage: StorageStatus | null = null;
  private readonly workers: Worker[];
  private readonly exits: Promise<unknown>[];
  private readonly reached = new Map<string, { milestone: Milestone; count: number }>();
  /** For each shard: its figures, and when its count of turns was last seen to rise. */
  private readonly watches: { figures: Float64Array; turns: number; ranAtMs: number }[];
  private stopping = false;

  constructor(
    private readonly settings: NodeSettings,
    lease: SharedArrayBuffer,
    links: LinkSettings,
    private readonly handlers: ShardsHandlers,
  ) {
    const { shards: shardCount, memoryLimitBytes } = settings;
    this.data = Array.from({ length: shardCount }, (_, shardIndex) => ({
      identity: { shardIndex, shardCount, hashSecret: this.hashSecret },
      table: reserveTable(Math.floor(memoryLimitBytes / shardCount)),
      bell: new Doorbell().buffer,
      figures: new SharedArrayBuffer(Object.keys(Figure).length * 8),
      lease,
      links,
      settings,
    }));
    this.watches = this.data.map(({ figures }) => ({ figures: new Float64Array(figures), turns: 0, ranAtMs: 0 }));
    this.workers = this.data.map((data, i) => this.spawn(data, i));
    this.exits = this.workers.map((worker) => new Promise((resolve) => worker.once('exit', resolve)));
  }

  private spawn(data: ShardData, index: number): Worker {
    const worker = spawnThread(`mainz shard ${index}`, new URL('../shard/main.js', import.meta.url), data, []);
    const died = (why: string, cause?: unknown): void => {
      if (!this.stopping) this.handlers.onFailure(new MainzError('UNAVAILABLE', `shard ${index} ${why}`, { cause }));
    };
    worker.on('message', (message: FromShard) => this.receive(message));
    worker.on('error', (error) => died(`failed: ${messageOf(error)}`, error));
    worker.on('exit', (code) => died(`ended with code ${code}`));
    return worker;
  }

  private receive(message: FromShard): void {
    if (this.stopping) return;
    if (message.kind === 'failed') return this.handlers.onFailure(fromPlainError(message.error));
    if (message.kind === 'diskFailed') return this.handlers.onDiskFailure(fromPlainError(message.error));
    if (message.kind === 'note') return this.handlers.onNote(message.to, message.data);
    if (message.kind === 'copiesInDoubt') return this.handlers.onCopiesInDoubt(message.generation);
    if (message.kind === 'backupsOverrun') return this.handlers.onBackupsOverrun(message.generation);
    if (message.kind === 'copies') return this.handlers.onCopies(message.report);
    if (message.kind === 'log') return this.handlers.onLog(message.level, message.message);
    if (message.kind === 'storage') {
      this.storage = message.status;
      return;
    }
    if (message.kind === 'functions') return this.handlers.onFunctions(message.digest);
    if (message.kind === 'complaint')
      return this.handlers.onComplaint(message.generation, message.reason, message.about);
    const key = `${message.kind} ${message.number}`;
    const entry = this.reached.get(key) ?? { milestone: message, count: 0 };
    this.reached.set(key, entry);
    if (++entry.count < this.workers.length) return;
    this.reached.delete(key);
    // Some shards may have finished a generation that was replaced before the others did.
    for (const [other, { milestone }] of message.kind === 'installed' ? this.reached : []) {
      if (OF_GENERATIONS.includes(milestone.kind) && milestone.number < message.number) this.reached.delete(other);
    }
    this.handlers.onMilestone(message);
  }

  tell(index: number, message: ToShard, transfer?: TransferListItem[]): void {
    this.workers[index].postMessage(message, transfer);
  }

  tellAll(message: ToShard): void {
    for (const worker of this.workers) worker.postMessage(message);
  }

  /** A shard that does not answer in time is left out. */
  async waitedKeys(timeoutMs: number): Promise<WaitedKey[]> {
    const ask = (worker: Worker): Promise<WaitedKey[]> =>
      new Promise((resolve) => {
        const { port1, port2 } = new MessageChannel();
        const end = (keys: WaitedKey[]): void => {
          clearTimeout(timer);
          port1.close();
          resolve(keys);
        };
        const timer = setTimeout(end, timeoutMs, []);
        port1.once('message', end);
        worker.postMessage({ kind: 'listWaiters', port: port2 } satisfies ToShard, [port2]);
      });
    return (await Promise.all(this.workers.map(ask))).flat();
  }

  /** When the slowest shard last ran, or undefined until all have started. */
  ranAtMs(): number | undefined {
    let slowestMs = Infinity;
    for (const watch of this.watches) {
      const turns = watch.figures[Figure.turns];
      if (turns === 0) return undefined;
      if (turns !== watch.turns) watch.ranAtMs = monotonicMs();
      watch.turns = turns;
      slowestMs = Math.min(slowestMs, watch.ranAtMs);
    }
    return slowestMs;
  }

  diskBusySinceMs(): number | undefined {
    return this.watches[0].figures[Figure.diskBusySinceMs] || undefined;
  }

  countRecords(): number {
    return this.data.reduce((sum, { table }) => sum + countOwnedRecords(table), 0);
  }

  countBackedUpRecords(): number {
    if (this.total('replicates') === 0) return 0;
    return this.data.reduce((sum, { table }) => sum + countBackedUpRecords(table), 0);
  }

  backups(): BackupsReport {
    // A peer drops a beat with a count below 0, so a slip in these figures must not get that far.
    const count = (figure: keyof typeof Figure): number => Math.max(0, this.total(figure));
    return {
      isInUse: count('replicates') > 0,
      ownedCount: count('replicatedRecords'),
      lackingCount: count('recordsWithoutBackup'),
      mendableCount: count('recordsAwaitingBackup'),
      isSending: count('backupsToSend') > 0,
    };
  }

  total(figure: keyof typeof Figure): number {
    return this.watches.reduce((sum, { figures }) => sum + figures[Figure[figure]], 0);
  }

  figures(): ClusterStatus['local'] {
    return {
      entries: this.total('entries'),
      memoryUsedBytes: this.total('memoryUsedBytes'),
      memoryLimitBytes: this.settings.memoryLimitBytes,
      migrationsIn: this.total('migrationsIn'),
      migrationsOut: this.total('migrationsOut'),
      delegations: this.total('delegations'),
      revocations: this.total('revocations'),
      framesSent: this.total('framesSent'),
    };
  }

  async stop(): Promise<void> {
    this.stopping = true;
    this.tellAll({ kind: 'stop' });
    const timer = setTimeout(() => {
      if (mayTerminateShards()) for (const worker of this.workers) void worker.terminate();
    }, STOP_TIMEOUT_MS);
    await Promise.all(this.exits);
    clearTimeout(timer);
  }
}

function reserveTable(limitBytes: number): ShardData['table'] {
  try {
    return createTableMemory(limitBytes, Math.min(RESERVED_BYTES_MIN, totalmem() / 4));
  } catch (cause) {
    throw new MainzError('FULL', 'the system will not reserve enough address space; lower memoryLimitBytes', { cause });
  }
}
