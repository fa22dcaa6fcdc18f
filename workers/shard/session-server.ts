import { traitsOf } from '../../api/error-traits.js';
import { ERROR_CODES, type ErrorCode, MainzError } from '../../api/errors.js';
import { Operation, RecordNotice, specOf } from '../../api/operations.js';
import { assert } from '../../engine/assert.js';
import { Waiter } from '../../engine/records/queue.js';
import type { Reader } from '../../engine/records/reads.js';
import type { RecordShard } from '../../engine/records/record-shard.js';
import { errorOf, type Outcome, Proposal } from '../../engine/records/replication/proposal.js';
import { Spares } from '../../engine/spares.js';
import { isReplicated, type Key } from '../../engine/store/key.js';
import { Lock, Slot } from '../../engine/store/layout.js';
import { EMPTY_SLICE, type Frame, head, NO_SLICE, NO_VALUE, type Slice } from '../../engine/wire/frame.js';
import type { Doorbell } from '../threads/doorbell.js';
import { RingReader, RingWriter } from '../threads/ring.js';
import { NO_REPLICATION } from './hold-operations.js';
import type { NodeServices } from './node-services.js';
import { Operations } from './operations.js';
import type { OpenRequest, ServedSession } from './served-session.js';
import { SessionAnswer, SessionAsk, SessionAskFlag, type ChannelMemory } from '../threads/session-frames.js';

const BACKLOG_BYTES_MAX = 32 * 1024 * 1024;
const PROPOSAL_POLL_MS = 2;

const STARTING: OpenRequest = { withdraw: () => false };

abstract class SessionWaiter extends Waiter implements OpenRequest {
  protected id = 0;

  constructor(
    protected readonly server: SessionServer,
    frame: Frame,
  ) {
    const puts = frame.type === SessionAsk.put;
    const deletes = puts ? frame.value.length === NO_VALUE : (frame.flags & SessionAskFlag.deletes) !== 0;
    super((frame.flags & SessionAskFlag.impatient) !== 0, puts || deletes, deletes);
    this.session = server.sessionId;
    this.standFor(frame);
  }

  standFor(frame: Frame): this {
    this.id = frame.a;
    this.caller = frame.b;
    this.sinceMs = 0;
    return this;
  }

  refuse(code: ErrorCode): void {
    this.server.fail(this.id, code);
  }

  withdraw(): boolean {
    return this.server.shard.ownership.withdraw(this);
  }
}

class LockWaiter extends SessionWaiter {
  serve(slot: number, lockEpoch: number): void {
    const { table } = this.server.shard.context;
    table.handTo(slot, this.server.sessionId);
    table.refillSpare(slot, this.server.spares);
    this.server.answer(SessionAnswer.granted, this.id, slot, lockEpoch, NO_SLICE);
    // A queue remembers a try until its answer comes, so that one must not pass for a later request.
    if (!this.impatient && !this.deletes) this.server.spareWaiters.keep(this);
  }
}

class PutWaiter extends SessionWaiter {
  value: Slice = NO_SLICE;

  serve(slot: number): void {
    const { server, id } = this;
    if (server.isClosed) return;
    if (!this.proposes) return server.answerWrite(id, server.store(slot, this.value));
    const proposal = new Proposal(this.value.clone(), undefined, (outcome) => server.answerProposal(id, outcome));
    server.shard.replication.propose(slot, proposal);
  }
}

class SessionReader implements Reader, OpenRequest {
  readId = 0;

  constructor(
    private readonly server: SessionServer,
    private readonly id: number,
    readonly peeks: boolean,
  ) {}

  get hasRoom(): boolean {
    return this.server.hasRoom;
  }

  answer(value: Slice): void {
    this.server.answer(SessionAnswer.done, this.id, 0, 0, value);
  }

  withdraw(): boolean {
    return this.server.shard.reads.withdraw(this.readId);
  }
}

/** A shard's end of one session: it turns the thread's frames into calls on the record protocol. */
export class SessionServer implements ServedSession {
  readonly spares: Int32Array;
  readonly spareWaiters = new Spares<LockWaiter>();
  readonly reader: RingReader;
  readonly writer: RingWriter;
  /** The generation whose recovery waits for this thread's pieces, or 0. */
  piecesDueFor = 0;
  isClosed = false;
  lastWasLone = false;
  private supplies = false;
  readonly postponed = new Set<Frame>();
  private readonly missedNotices = new Set<number>();
  readonly key: Key;
  private readonly operations: Operations;
  /** By id. The session keeps its ids dense. */
  private readonly open: (OpenRequest | undefined)[] = [];
  /** Writes that wait for the lease. */
  private stalled: Frame[] = [];

  constructor(
    readonly shard: RecordShard,
    services: NodeServices,
    readonly sessionId: number,
    memory: ChannelMemory,
    sessionBell: Pick<Doorbell, 'ring'>,
  ) {
    this.spares = new Int32Array(memory.spares);
    this.reader = new RingReader(memory.toShard, sessionBell, (frame) => this.receive(frame));
    this.writer = new RingWriter(memory.toSession, sessionBell);
    this.key = shard.newKey();
    this.operations = new Operations(this, services);
  }

  get hasRoom(): boolean {
    return this.writer.backlogBytes < BACKLOG_BYTES_MAX;
  }

  get isBusy(): boolean {
    return !this.hasRoom;
  }

  /** Outside a generation it is not known what the cluster speaks, so requests wait. */
  private needsReplication({ type, b: operation, key }: Frame): boolean {
    if (key.length === 0 || !isReplicated(key) || this.shard.context.routes.generation === 0) return false;
    return type !== SessionAsk.perform || operation !== Operation.replicationReady;
  }

  private receive(frame: Frame): void {
    const { shard } = this;
    const id = frame.a;
    this.lastWasLone = (frame.flags & SessionAskFlag.lone) !== 0;
    if (!shard.replication.isEnabled && this.needsReplication(frame)) return this.failWith(id, NO_REPLICATION);
    switch (frame.type) {
      case SessionAsk.lock: {
        const spare =
          (frame.flags & (SessionAskFlag.impatient | SessionAskFlag.deletes)) === 0
            ? this.spareWaiters.take()
            : undefined;
        return this.enqueue(frame, spare?.standFor(frame) ?? new LockWaiter(this, frame));
      }
      case SessionAsk.put: {
        const waiter = new PutWaiter(this, frame);
        waiter.value = frame.value;
        waiter.proposes = isReplicated(frame.key);
        this.enqueue(frame, waiter);
        if (waiter.queue !== undefined) waiter.value = frame.value.clone();
        return;
      }
      case SessionAsk.fetch: {
        const reader = new SessionReader(this, id, (frame.flags & SessionAskFlag.peek) !== 0);
        reader.readId = shard.reads.read(this.key.load(frame.key), reader);
        if (reader.readId !== 0) this.keep(id, reader);
        return;
      }
      case SessionAsk.cancel:
        if (this.open[id]?.withdraw((frame.flags & SessionAskFlag.patient) !== 0) === true) this.fail(id, 'TIMEOUT');
        return;
      case SessionAsk.released:
        return shard.ownership.released(frame.b);
      case SessionAsk.write:
        return this.write(frame);
      case SessionAsk.perform:
      case SessionAsk.subscribe:
        return this.start(frame);
      case SessionAsk.disown:
        return this.operations.disown(frame.c);
      case SessionAsk.orphan:
        return shard.replication.isEnabled ? shard.replication.holds.tellOrphan(frame.c) : undefined;
      case SessionAsk.unsubscribe:
        return this.operations.unsubscribe(frame.c);
      case SessionAsk.supplies:
        this.supplies = frame.b === 1;
        return this.answer(SessionAnswer.done, id, 0, 0, NO_SLICE);
      case SessionAsk.piece:
        if (frame.c === this.piecesDueFor) shard.recovery.supplyPiece(this.key.load(frame.key), frame.value);
        return;
      case SessionAsk.supplied:
        if (frame.c === this.piecesDueFor) this.piecesDueFor = 0;
        return;
      default:
        assert(false, 'a session sends known frames');
    }
  }

  private enqueue(frame: Frame, waiter: SessionWaiter): void {
    this.shard.ownership.enqueue(this.key.load(frame.key), waiter);
    if (waiter.queue !== undefined) this.keep(frame.a, waiter);
  }

  private start(frame: Frame): void {
    const id = frame.a;
    if (!this.hasRoom && frame.type === SessionAsk.perform && frame.c === 0 && !specOf(frame.b).ignoresBacklog)
      return this.postpone(frame.clone());
    // An answer that comes at once clears the place again.
    this.keep(id, STARTING);
    try {
      const request =
        frame.type === SessionAsk.perform ? this.operations.perform(frame) : this.operations.subscribe(frame);
      if (this.open[id] === STARTING) this.open[id] = request;
    } catch (error) {
      if (!(error instanceof MainzError)) throw error;
      this.failWith(id, error);
    }
  }

  /** Starts the request again once the thread has read its answers. */
  postpone(frame: Frame): void {
    this.postponed.add(frame);
    this.keep(frame.a, { withdraw: () => this.postponed.delete(frame) });
  }

  resumePostponed(): void {
    for (const frame of this.postponed) {
      if (!this.hasRoom) return;
      this.postponed.delete(frame);
      this.start(frame);
    }
  }

  private keep(id: number, request: OpenRequest): void {
    while (this.open.length < id) this.open.push(undefined);
    this.open[id] = request;
  }

  private write(frame: Frame): void {
    const { context } = this.shard;
    const { a: id, b: slot, c: lockEpoch, flags } = frame;
    assert(context.table.holderOf(slot) === this.sessionId, 'a session writes only what it holds');
    if (context.lease.lockEpoch === lockEpoch && !context.leaseRunsOrRetry()) {
      this.stalled.push(frame.clone());
      return;
    }
    const stores = (flags & SessionAskFlag.store) !== 0;
    if (context.lease.lockEpoch !== lockEpoch) this.fail(id, 'LOCK_LOST');
    else if (stores && context.table.has(slot, Lock.replicated)) return this.propose(frame);
    else this.answerWrite(id, !stores || this.store(slot, frame.value));
    this.unlockIfAsked(slot, flags);
  }

  private unlockIfAsked(slot: number, flags: number): void {
    const { context, ownership } = this.shard;
    if ((flags & SessionAskFlag.unlock) !== 0 && context.table.unlock(slot)) ownership.released(slot);
  }

  /** A holder's store in a replicated record. */
  private propose(frame: Frame): void {
    const { context, replication } = this.shard;
    const { a: id, b: slot, flags } = frame;
    // New backups are being made of it.
    if (context.queues.peek(slot)?.owner.proposal !== undefined) {
      this.stalled.push(frame.clone());
      return context.env.wakeAt(context.lease.now() + PROPOSAL_POLL_MS);
    }
    const proposal = new Proposal(frame.value.clone(), undefined, (outcome) => {
      // A session that has closed holds nothing, and its id may be another's by now.
      if (this.isClosed) return;
      this.answerProposal(id, outcome);
      this.unlockIfAsked(slot, flags);
    });
    replication.propose(slot, proposal);
  }

  answerProposal(id: number, outcome: Outcome): void {
    if (outcome === 'done') this.succeed(id, undefined);
    else this.failWith(id, errorOf(outcome));
  }

  store(slot: number, value: Slice): boolean {
    if (!this.shard.store(slot, value)) return false;
    this.shard.context.table.refillSpare(slot, this.spares);
    return true;
  }

  answerWrite(id: number, stored: boolean): void {
    if (stored) this.answer(SessionAnswer.done, id, 0, 0, NO_SLICE);
    else this.fail(id, 'FULL');
  }

  fail(id: number, code: ErrorCode): void {
    this.answer(SessionAnswer.failed, id, ERROR_CODES.indexOf(code), 0, NO_SLICE);
  }

  succeed(id: number, value: Uint8Array | undefined): void {
    this.open[id] = undefined;
    this.writer.writeBytes(head(SessionAnswer.done), id, 0, 0, undefined, value);
  }

  failWith(id: number, error: MainzError): void {
    this.open[id] = undefined;
    this.writer.writeBytes(
      head(SessionAnswer.failed),
      id,
      ERROR_CODES.indexOf(error.code),
      traitsOf(error),
      undefined,
      Buffer.from(error.message),
    );
  }

  /** A thread that does not read loses messages, and gets one notice for each watch when it reads again. */
  notify(subscription: number, detail: number, data: Slice | undefined): void {
    if (this.hasRoom)
      this.writer.write(head(SessionAnswer.notice), subscription, detail, 0, EMPTY_SLICE, data ?? NO_SLICE);
    else if (data === undefined) this.missedNotices.add(subscription);
  }

  flush(): void {
    if (this.missedNotices.size > 0 && this.hasRoom) {
      const missed = [...this.missedNotices];
      this.missedNotices.clear();
      for (const subscription of missed) this.notify(subscription, RecordNotice.unknown, undefined);
    }
    this.writer.flush();
  }

  answer(type: number, id: number, b: number, c: number, value: Slice): void {
    if (id < this.open.length) this.open[id] = undefined;
    this.writer.write(head(type), id, b, c, EMPTY_SLICE, value);
  }

  askForPieces(generation: number): void {
    this.piecesDueFor = this.supplies ? generation : 0;
    if (this.supplies) this.writer.write(head(SessionAnswer.wantPieces), 0, 0, generation, EMPTY_SLICE, NO_SLICE);
  }

  tick(): void {
    if (this.stalled.length > 0) for (const frame of this.stalled.splice(0)) this.write(frame);
  }

  /** The thread has ended or closed its session. Its waits end, and its locks and spares are freed. */
  close(): void {
    const { table } = this.shard.context;
    this.isClosed = true;
    for (const request of this.open) request?.withdraw();
    this.operations.close();
    for (let slot = table.firstSlot; slot < table.slotsEnd; slot += Slot.words) {
      if (table.holderOf(slot) === this.sessionId) table.unlock(slot);
      if (table.holderOf(slot) === 0) this.shard.ownership.released(slot);
    }
    table.freeSpares(this.spares);
  }
}
