import type { LeaseBoard } from '../engine/lease-board.js';
import type { ShardHost } from '../engine/records/context.js';
import { RecordShard, type ShardIdentity } from '../engine/records/record-shard.js';
import type { Roster } from '../engine/records/routes.js';
import type { TableMemory } from '../engine/store/layout.js';
import { Table } from '../engine/store/table.js';
import type { Doorbell } from './doorbell.js';
import type { ChannelMemory } from './session/protocol.js';
import { SessionServer } from './session/session-server.js';

/** Background work gives way to requests after this many slots, which take about a millisecond. */
const SLOTS_PER_TURN = 8192;

/** A shard with its sessions, but no socket or timer. The shard's thread and the simulator both run this. */
export class ShardCore {
  readonly records: RecordShard;
  /** The last turn took a request from a thread that does nothing but wait for it. */
  hadLoneRequest = false;
  private sessions: SessionServer[] = [];

  constructor(
    identity: ShardIdentity,
    table: TableMemory,
    lease: LeaseBoard,
    host: ShardHost,
    private readonly slotsPerTurn = SLOTS_PER_TURN,
  ) {
    this.records = new RecordShard(identity, new Table(table), lease, host);
  }

  openSession(id: number, channel: ChannelMemory, bell: Pick<Doorbell, 'ring'>): void {
    this.sessions.push(new SessionServer(this.records, id, channel, bell));
  }

  closeSession(id: number): void {
    const session = this.sessions.find((candidate) => candidate.sessionId === id);
    this.sessions = this.sessions.filter((other) => other !== session);
    session?.close();
  }

  install(roster: Roster): void {
    this.records.install(roster);
    for (const session of this.sessions) session.askForPieces(roster.generation);
  }

  tick(): void {
    this.records.tick();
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
      piecesDue ||= session.piecesDueFor !== 0;
    }
    if (!piecesDue) this.records.recovery.piecesSupplied();
    return this.records.work(this.slotsPerTurn);
  }

  /** Returns whether a backlog has gone, for which reads may have waited. */
  flushSessions(): boolean {
    let madeRoom = false;
    for (const { writer } of this.sessions) {
      const hadBacklog = writer.backlogBytes > 0;
      writer.flush();
      madeRoom ||= hadBacklog && writer.backlogBytes === 0;
    }
    return madeRoom;
  }
}
