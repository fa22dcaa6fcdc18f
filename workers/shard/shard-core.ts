import type { LeaseBoard } from '../../engine/lease-board.js';
import type { ShardEnvironment } from '../../engine/records/context.js';
import { RecordShard, type ShardIdentity, type ShardSettings } from '../../engine/records/record-shard.js';
import type { Roster } from '../../engine/records/routes.js';
import type { TableMemory } from '../../engine/store/layout.js';
import { Table } from '../../engine/store/table.js';
import type { Doorbell } from '../threads/doorbell.js';
import type { CopiesReport } from '../../engine/persistent/report.js';
import type { PersistentStore } from '../../engine/persistent/store.js';
import { NodeServices } from './node-services.js';
import type { ChannelMemory } from '../threads/session-frames.js';
import { SessionServer } from './session-server.js';

/** Background work gives way to requests after this many slots, which take about a millisecond. */
const SLOTS_PER_TURN = 8192;

export interface ShardParts {
  identity: ShardIdentity;
  settings: ShardSettings;
  table: TableMemory;
  /** For the first shard of a node with a data directory. */
  store: PersistentStore | undefined;
  slotsPerTurn?: number;
}

export interface ShardCoreEnvironment extends ShardEnvironment {
  turnSoon(): void;
  diskFailed(error: unknown): void;
  /** Before `recovered`: the members may lack the last commit. */
  copiesInDoubt(generation: number): void;
  /** A node that is behind must say so before `recovered`. */
  reportCopies(report: CopiesReport): void;
  /** True as each write begins, and false once none is under way. One that never ends shows a hung disk. */
  setDiskBusy(isBusy: boolean): void;
  log(level: 'info' | 'warn', message: string): void;
}

/** A shard with its sessions, but no socket or timer. The shard's thread and the simulator both run this. */
export class ShardCore {
  readonly records: RecordShard;
  readonly services: NodeServices;
  private readonly slotsPerTurn: number;
  /** Of a recovery: the records, and in the first shard the persistent databases. */
  private partsDue = 0;
  /** The records are gone, but others may still be taking the persistent databases from here. */
  private hasHandedOver = false;
  /** The last turn took a request from a thread that does nothing but wait for it. */
  hadLoneRequest = false;
  private sessions: SessionServer[] = [];

  constructor(
    { identity, settings, table, store, slotsPerTurn = SLOTS_PER_TURN }: ShardParts,
    lease: LeaseBoard,
    private readonly env: ShardCoreEnvironment,
  ) {
    this.slotsPerTurn = slotsPerTurn;
    this.records = new RecordShard(identity, settings, new Table(table), lease, {
      wakeAt: (timeMs) => env.wakeAt(timeMs),
      wantGeneration: (generation, reason) => env.wantGeneration(generation, reason),
      handedOver: () => {
        this.hasHandedOver = true;
        this.finishHandover();
      },
      recovered: (generation) => this.finishPart(generation),
      backedUp: (generation) => env.backedUp(generation),
      backupsOverrun: (generation) => env.backupsOverrun(generation),
    });
    this.services = new NodeServices(this.records.context, store, {
      wake: () => env.turnSoon(),
      diskFailed: (error) => env.diskFailed(error),
      setDiskBusy: (isBusy) => env.setDiskBusy(isBusy),
      reportCopies: (report) => env.reportCopies(report),
      log: (level, message) => env.log(level, message),
      sourcesChanged: () => this.finishHandover(),
      settled: (generation, areCopiesInDoubt) => {
        if (areCopiesInDoubt) env.copiesInDoubt(generation);
        this.finishPart(generation);
      },
    });
    this.records.onNodeFrame = (frame, from) => this.services.receive(frame, from);
  }

  private finishPart(generation: number): void {
    if (--this.partsDue > 0) return;
    this.env.recovered(generation);
    this.finishHandover();
  }

  private finishHandover(): void {
    if (!this.hasHandedOver || this.partsDue > 0 || this.services.replica.isOnlySource) return;
    this.hasHandedOver = false;
    this.env.handedOver(this.records.context.routes.generation);
  }

  openSession(id: number, channel: ChannelMemory, bell: Pick<Doorbell, 'ring'>): void {
    this.sessions.push(new SessionServer(this.records, this.services, id, channel, bell));
  }

  closeSession(id: number): void {
    const session = this.sessions.find((candidate) => candidate.sessionId === id);
    this.sessions = this.sessions.filter((other) => other !== session);
    session?.close();
  }

  install(roster: Roster): void {
    const isFirst = this.records.identity.shardIndex === 0;
    this.partsDue = isFirst ? 2 : 1;
    this.hasHandedOver = false;
    this.records.install(roster);
    if (isFirst) this.services.startGeneration();
    for (const session of this.sessions) session.askForPieces(roster.generation);
  }

  discard(): void {
    this.records.discard();
    this.services.discard();
  }

  tick(): void {
    this.records.tick();
    this.services.replica.resume();
    this.services.groups.answerListings();
    for (const session of this.sessions) session.tick();
  }

  readonly hasRingWork = (): boolean => {
    for (const session of this.sessions) if (session.reader.hasFrames || session.writer.canDrain) return true;
    return false;
  };

  /** Handles the sessions' frames and a slice of background work. Returns whether another turn is due at once. */
  turn(): boolean {
    let piecesDue = false;
    this.hadLoneRequest = false;
    for (const session of this.sessions) {
      if (session.reader.drain()) this.hadLoneRequest = session.lastWasLone;
      if (session.postponed.size > 0) session.resumePostponed();
      piecesDue ||= session.piecesDueFor !== 0;
    }
    if (!piecesDue) this.records.recovery.piecesSupplied();
    return this.records.work(this.slotsPerTurn);
  }

  /** Returns whether a backlog has gone, for which reads may have waited. */
  flushSessions(): boolean {
    let madeRoom = false;
    for (const session of this.sessions) {
      const { writer } = session;
      const hadBacklog = writer.backlogBytes > 0;
      session.flush();
      madeRoom ||= hadBacklog && writer.backlogBytes === 0;
    }
    return madeRoom;
  }
}
