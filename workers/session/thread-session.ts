import type { MessagePort } from 'node:worker_threads';
import type { ClusterEvent, NodeBackend, RecordBackend } from '../../api/backend.js';
import { fromPlainError, inDoubtAfter, MainzError } from '../../api/errors.js';
import type { Observations } from '../../api/observations.js';
import type { AdminCommand, ClusterStatus } from '../../api/types.js';
import { LeaseBoard } from '../../engine/lease-board.js';
import type { DatabaseId } from '../../engine/store/key.js';
import { CLOCK_OFFSET_MS, fastClock, monotonicMs } from '../threads/clock.js';
import { Doorbell } from '../threads/doorbell.js';
import type { DirectShard } from './channel.js';
import { databaseId } from './database-id.js';
import type { CoordinatorMethod, ToCoordinator, ToSession } from './port-protocol.js';
import type { SessionMemory } from '../threads/session-frames.js';
import type { HeldLock } from './held-lock.js';
import { errorFor } from './requests.js';
import { BlockingWait } from './blocking-wait.js';
import { Session } from './session.js';

/** How often a blocked thread checks that the node is still there. */
const BLOCK_MS = 100;
const SWEEP_MS = 250;
/** Of databases, and of callers. Later ones are shown by a number. */
const NAMES_MAX = 16_384;

/** The shard that runs in the session's own thread, and is called instead of woken. */
export interface OwnShard {
  index: number;
  bell: Pick<Doorbell, 'ring'>;
  expectMore(isLone: boolean): void;
  /** For a session that is never used in the middle of the shard's turn. */
  direct?: DirectShard;
  /** Has the shard call `pump` after a turn that answered the session, in the place of ringing its bell. */
  host?(sessionId: number, pump: () => void): void;
}

interface CoordinatorCall {
  method: CoordinatorMethod;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** A session on a real thread: it ties the session to the event loop and to the coordinator's port. */
export class ThreadSession implements NodeBackend {
  onEvent: ((event: ClusterEvent) => void) | undefined = undefined;
  readonly session: Session;
  private readonly bell: Doorbell;
  private readonly calls = new Map<number, CoordinatorCall>();
  private lastCallId = 0;
  private lastCaller: string | undefined = undefined;
  private lastCallerNumber = 0;
  private readonly namedDatabases = new Set<string>();
  private readonly callers = new Map<string, number>();
  /** A shard's thread must not wait. */
  private readonly blockingWait: BlockingWait | undefined;
  readonly expectMore: (isLone: boolean) => void;
  private flushIsPlanned = false;
  private idleIsPlanned = false;
  private pumpAfterBlocking: NodeJS.Immediate | undefined = undefined;
  private sweeper: NodeJS.Timeout | undefined = undefined;
  private ended: MainzError | undefined = undefined;

  static open(port: MessagePort, ownShard?: OwnShard): Promise<ThreadSession> {
    return new Promise((resolve, reject) => {
      port.once('close', () => reject(new MainzError('CLOSED', 'the port is closed, or its node has stopped')));
      port.once('message', (message: ToSession) => {
        if (message.kind === 'stopped') return reject(fromPlainError(message.error));
        if (message.kind !== 'welcome')
          return reject(new MainzError('INVALID', 'the port is not a new one from threadPort()'));
        const opened = new ThreadSession(port, message.memory, ownShard);
        opened.session.setUnavailable(message.unavailable);
        resolve(opened);
      });
    });
  }

  private constructor(
    private readonly port: MessagePort,
    memory: SessionMemory,
    ownShard: OwnShard | undefined,
  ) {
    this.bell = new Doorbell(memory.bell);
    const shardBells = memory.shards.map(({ bell }, i) => (i === ownShard?.index ? ownShard.bell : new Doorbell(bell)));
    const host = { flushSoon: () => this.flushSoon(), block: () => this.block(), later: setImmediate };
    this.session = new Session(memory, new LeaseBoard(monotonicMs, memory.lease, fastClock), shardBells, host);
    this.blockingWait = ownShard === undefined ? new BlockingWait(this.bell) : undefined;
    this.expectMore = ownShard?.expectMore ?? (() => {});
    if (ownShard !== undefined) this.session.channels[ownShard.index].direct = ownShard.direct;
    ownShard?.host?.(memory.id, this.pump);
    this.session.requests.onCancel = this.planSweep;
    port.on('message', (message: ToSession) => this.receive(message));
    port.once('close', () => this.end(new MainzError('UNAVAILABLE', 'the node has stopped')));
    this.pump();
  }

  private readonly planSweep = (): void => {
    this.sweeper ??= setTimeout(this.sweep, SWEEP_MS).unref();
  };

  private readonly sweep = (): void => {
    this.sweeper = undefined;
    if (this.session.requests.sweep()) this.planSweep();
  };

  private flushSoon(): void {
    if (this.flushIsPlanned) return;
    this.flushIsPlanned = true;
    void RESOLVED.then(this.flush);
  }

  private readonly flush = (): void => {
    this.flushIsPlanned = false;
    this.session.flush();
  };

  readonly pump = (): void => {
    const { session } = this;
    if (this.ended !== undefined) return;
    const answered = session.pump();
    if (session.pieces.areDue) setImmediate(() => session.pieces.supply());
    if (!answered || this.blockingWait === undefined) return this.sleep();
    if (!this.idleIsPlanned) setImmediate(this.idle);
    this.idleIsPlanned = true;
  };

  /** The application has dealt with its answers. If it has asked for more, the next are likely to come at once. */
  private readonly idle = (): void => {
    this.idleIsPlanned = false;
    const { session } = this;
    if (this.blockingWait?.awaitAnswer(session.requests.size, session.hasWork)) this.pump();
    else this.sleep();
  };

  private sleep(): void {
    if (this.ended === undefined && !this.bell.sleep(this.session.hasWork, this.pump)) setImmediate(this.pump);
  }

  private block(): void {
    this.bell.block(this.session.hasWork, BLOCK_MS);
    if (this.session.lease.stopped) this.end(new MainzError('UNAVAILABLE', 'the node has stopped'));
    // Whatever else the thread handles meanwhile, such as a call for its pieces, is followed up from the event loop.
    this.pumpAfterBlocking ??= setImmediate(() => {
      this.pumpAfterBlocking = undefined;
      this.pump();
    });
  }

  private receive(message: ToSession): void {
    switch (message.kind) {
      case 'reply': {
        const call = this.calls.get(message.id);
        this.calls.delete(message.id);
        return message.error === undefined
          ? call?.resolve(message.result)
          : call?.reject(fromPlainError(message.error));
      }
      case 'locksLost':
        return this.session.checkLocks();
      case 'unavailable':
        return this.session.setUnavailable(message.reason);
      case 'event':
        return this.onEvent?.(message.event);
      case 'closing':
        void this.close();
        return;
      case 'stopped':
        // An answer that has come says more than that the outcome is unknown.
        if (this.ended === undefined) this.session.pump();
        return this.end(fromPlainError(message.error));
      case 'welcome':
        return;
    }
  }

  database(name: string): RecordBackend {
    const { session } = this;
    const id = databaseId(name);
    this.nameDatabase(id, name);
    return {
      lock: (key, options) => session.lock(id, key, options, this.numberOf(options.caller)),
      fetch: (key, options) => session.fetch(id, key, options),
      put: (key, value, options) => session.put(id, key, value, options),
      perform: (operation, key, value, options, holder) =>
        session.perform(
          id,
          name,
          operation,
          key,
          value,
          options,
          holder as HeldLock | undefined,
          this.numberOf(options.caller),
        ),
      subscribe: (topic, key, subscriber) => session.subscribe(id, topic, key, subscriber),
    };
  }

  nameDatabase(id: DatabaseId, name: string): void {
    const { namedDatabases } = this;
    if (namedDatabases.has(name) || namedDatabases.size >= NAMES_MAX) return;
    namedDatabases.add(name);
    this.post({ kind: 'database', id, name });
  }

  private numberOf(caller: string | undefined): number {
    if (typeof caller !== 'string') return 0;
    if (caller !== this.lastCaller) [this.lastCaller, this.lastCallerNumber] = [caller, this.enrol(caller)];
    return this.lastCallerNumber;
  }

  private enrol(caller: string): number {
    const { callers } = this;
    const known = callers.get(caller);
    if (known !== undefined || callers.size >= NAMES_MAX) return known ?? 0;
    this.post({ kind: 'caller', name: caller.slice(0, 100) });
    return callers.set(caller, callers.size + 1).size;
  }

  observe<Subject extends keyof Observations>(subject: Subject): Promise<Observations[Subject]> {
    return this.call('observe', subject) as Promise<Observations[Subject]>;
  }

  orphanHolds(client: number): void {
    this.session.orphanHolds(client);
  }

  isReady(): boolean {
    const { lease } = this.session;
    return lease.runs() && lease.isCaughtUp;
  }

  leaseEndsAtMs(): number {
    return this.session.lease.endsAtMs - CLOCK_OFFSET_MS;
  }

  status(): Promise<ClusterStatus> {
    return this.call('status', undefined) as Promise<ClusterStatus>;
  }

  administer(command: AdminCommand): Promise<void> {
    return this.call('administer', command) as Promise<void>;
  }

  call(method: CoordinatorMethod, argument: unknown): Promise<unknown> {
    return new Promise((resolve, reject) => {
      this.checkOpen();
      const id = ++this.lastCallId;
      try {
        this.post({ kind: 'call', id, method, argument });
      } catch (cause) {
        throw new MainzError('INVALID', `the argument of ${method} must be plain data`, { cause });
      }
      this.calls.set(id, { method, resolve, reject });
    });
  }

  checkOpen(): void {
    if (this.ended !== undefined) throw this.ended;
  }

  adopt(port: MessagePort): void {
    this.checkOpen();
    this.post({ kind: 'adopt', port }, [port]);
  }

  private post(message: ToCoordinator, transfer?: MessagePort[]): void {
    this.port.postMessage(message, transfer);
  }

  async close(): Promise<void> {
    await this.session.close();
    this.end(errorFor('CLOSED'));
  }

  private end(error: MainzError): void {
    if (this.ended !== undefined) return;
    this.ended = error;
    this.session.abort(error);
    for (const { method, reject } of this.calls.values()) reject(method === 'administer' ? inDoubtAfter(error) : error);
    this.calls.clear();
    this.port.close();
    // Ends the wait on the bell, which would otherwise keep the shared memory from being freed.
    this.bell.ring();
  }
}

const RESOLVED = Promise.resolve();
