import type { ClusterEvent, NodeBackend, RecordBackend } from '../../api/backend.js';
import { MainzError, messageOf, RECALLED } from '../../api/errors.js';
import { checkDatabaseName } from '../../api/input.js';
import { TURNS_DATABASE } from '../../api/turns.js';
import { Frame, Header, MalformedFrameError } from '../../engine/wire/frame.js';
import { readWholeFrames } from '../../engine/wire/frame-reader.js';
import { canonicalIp } from '../ip.js';
import { NOT_AN_ADMINISTRATOR } from './access.js';
import { ClientSubscriptions } from './client-subscriptions.js';
import type { Drain } from './drain.js';
import { parseCommand } from '../protocol/command.js';
import { QuotaUse, type ShardLimits } from './limits.js';
import { Fragments } from './fragments.js';
import { align, Answer, Ask, DATABASES_MAX, type DrainNotice, NO_ID, Subject } from '../protocol/frames.js';
import { CloseCode } from '../protocol/websocket-frames.js';
import { type OldClient, OldClientDrain } from './old-client-drain.js';
import { RecordCalls } from './record-calls.js';
import { Replies } from './replies.js';
import type { ClientSocket, SocketHandler } from './transport.js';

const CLOSE_REASON_CHARACTERS_MAX = 40;
const NODE_CALLS_MAX = 1024;
/** A client that sends this little at a time is waiting for each answer. */
const LONE_REQUEST_BYTES_MAX = 256;
const HEARTBEAT_BYTES = 4 * Header.words;

/** A client that holds no lock is dropped after this much silence. */
const SILENCE_MS_MAX = 120_000;
/** The same for one that has yet to send its first message. */
const FIRST_SILENCE_MS_MAX = 10_000;
const PONG_BYTES_MAX = 127;

const frame = new Frame();
const nameDecoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

export interface ClientEnvironment {
  readonly node: NodeBackend;
  readonly limits: ShardLimits;
  /** In JSON. */
  readonly map: string | undefined;
  readonly drain: Drain | undefined;
  /** Calls the client's `sweepLeases` every so often, until that returns false. */
  watchLeases(client: ClientConnection): void;
  forget(client: ClientConnection): void;
}

/** One WebSocket client: it checks each frame and passes it to whatever serves it. */
export class ClientConnection implements SocketHandler, OldClient {
  private readonly replies: Replies;
  private readonly records: RecordCalls;
  private readonly subscriptions: ClientSubscriptions;
  private readonly node: NodeBackend;
  private readonly fragments: Fragments;
  private readonly claims: QuotaUse;
  private readonly nodeCalls: QuotaUse;
  /** Each place in it is one claim. */
  private readonly databases: (RecordBackend | undefined)[] = [];
  private silenceMsMax = FIRST_SILENCE_MS_MAX;
  private isOpen = true;
  private wantsMap = false;
  private oldDrain: OldClientDrain | undefined = undefined;
  private onClosed: (() => void) | undefined = undefined;

  constructor(
    private readonly socket: ClientSocket,
    private readonly env: ClientEnvironment,
    private readonly mayAdminister: boolean,
    /** It speaks mainz.1, and so knows nothing of draining. */
    private readonly isOld: boolean,
  ) {
    const { node, limits } = env;
    const caller = `client ${canonicalIp(socket.remoteAddress) ?? socket.remoteAddress}`;
    this.node = node;
    this.claims = new QuotaUse(limits.claims);
    this.nodeCalls = new QuotaUse(limits.nodeCalls);
    this.fragments = new Fragments(limits.arriving, () =>
      this.drop(CloseCode.policyViolation, 'too much unfinished input'),
    );
    const evict = (): void => this.drop(CloseCode.policyViolation, 'too much unread output');
    this.replies = new Replies(socket, node, limits.unread, evict, () => env.drain?.order.reason);
    this.records = new RecordCalls(this.replies, this.claims, limits, caller, () => env.watchLeases(this));
    this.subscriptions = new ClientSubscriptions(this.replies, this.claims);
  }

  receive(fragment: Uint8Array, isBinary: boolean): void {
    if (!this.isOpen) return;
    if (!isBinary) return this.drop(CloseCode.protocolError, 'a text message');
    try {
      const message = this.fragments.add(fragment);
      if (message === undefined) return;
      this.silenceMsMax = SILENCE_MS_MAX;
      const hasRequests = message.length > HEARTBEAT_BYTES;
      if (hasRequests) this.node.expectMore(message.length <= LONE_REQUEST_BYTES_MAX && !this.records.isWaiting);
      this.replies.batch(() => readWholeFrames(align(message), message.length, frame, this.dispatch), hasRequests);
    } catch (error) {
      this.drop(CloseCode.protocolError, messageOf(error));
    }
  }

  pinged(): void {
    this.replies.noteSent(PONG_BYTES_MAX);
  }

  announce(event: ClusterEvent): void {
    this.replies.notice(Answer.event, NO_ID, JSON.stringify(event));
  }

  get holdsLocks(): boolean {
    return this.records.holdsLocks;
  }

  get isChanging(): boolean {
    return this.records.isChanging;
  }

  tellMap(): void {
    if (this.wantsMap) this.replies.notice(Answer.map, NO_ID, this.env.map);
  }

  tellDrain(drain: Drain | undefined): void {
    this.oldDrain = undefined;
    if (this.isOld) return;
    if (drain === undefined) return this.replies.notice(Answer.serving, NO_ID);
    const { reason, gateway } = drain.order;
    this.replies.notice(Answer.draining, drain.leftMs, JSON.stringify({ reason, gateway } satisfies DrainNotice));
  }

  recall(): void {
    this.records.recall();
  }

  get isAtRest(): boolean {
    return !this.holdsLocks && !this.isChanging && this.nodeCalls.used === 0;
  }

  /** Called every so often during a drain. */
  pollDrain(isFinal: boolean): void {
    if (!this.isOld) return;
    this.oldDrain ??= new OldClientDrain(this);
    this.oldDrain.poll(isFinal);
  }

  startLock(frame: Frame): void {
    try {
      if (this.env.drain?.isSealed === true) this.replies.refused(frame.a, RECALLED);
      else if (this.isOpen) this.records.start(this.databaseOf(frame), frame);
    } catch (error) {
      this.drop(CloseCode.protocolError, messageOf(error));
    }
  }

  sendAway(): void {
    this.replies.flush();
    this.drop(CloseCode.goingAway, 'the node is leaving');
  }

  /** For a gateway that closes. If it returns a promise, that tells when the client has heard and hung up. */
  sayGoodbye(): Promise<void> | undefined {
    const isCertain = this.isOpen && !this.isOld && !this.isChanging && this.nodeCalls.used === 0;
    if (!isCertain) {
      this.sendAway();
      return undefined;
    }
    this.replies.notice(Answer.goodbye, NO_ID);
    this.shutDown();
    return new Promise((resolve) => {
      this.onClosed = resolve;
    });
  }

  sweepLeases(nowMs: number): boolean {
    return this.records.sweep(nowMs);
  }

  dropIfSilent(nowMs: number): void {
    const isGone = nowMs - this.replies.heardAtMs > this.silenceMsMax && !this.holdsLocks;
    if (isGone) this.drop(CloseCode.policyViolation, 'no heartbeat');
  }

  /** Sends the answers that are ready, so that the client need not wonder about those requests. */
  shutDown(): void {
    this.replies.flush();
    this.end(false);
  }

  closed(): void {
    this.end(true);
    this.onClosed?.();
  }

  private end(clientKnows: boolean): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.replies.close();
    this.records.close(clientKnows);
    if (this.records.holdClient !== undefined) this.node.orphanHolds(this.records.holdClient);
    this.subscriptions.close();
    this.fragments.clear();
    this.claims.add(-this.databases.length);
    this.env.forget(this);
  }

  private drop(code: number, reason: string): void {
    if (!this.isOpen) return;
    this.end(false);
    this.socket.close(code, reason.slice(0, CLOSE_REASON_CHARACTERS_MAX));
  }

  private readonly dispatch = (frame: Frame): void => {
    if (!this.isOpen) return;
    switch (frame.type) {
      case Ask.lock:
      case Ask.fetch:
      case Ask.put:
        if (this.sendsElsewhere(frame)) return this.replies.refused(frame.a, RECALLED);
        if (this.delays(frame)) return;
        return this.records.start(this.databaseOf(frame), frame);
      case Ask.perform:
        if (this.sendsElsewhere(frame)) return this.replies.refused(frame.a, RECALLED);
        return this.records.perform(this.databaseOf(frame), frame);
      case Ask.subscribe:
        return this.subscriptions.add(this.databaseOf(frame), frame);
      case Ask.unsubscribe:
        return this.subscriptions.remove(frame.c);
      case Ask.write:
        return this.records.write(frame);
      case Ask.heartbeat:
        return this.replies.heard(frame.a);
      case Ask.cancel:
        return this.records.cancel(frame.a);
      case Ask.attach:
        return this.attach(frame);
      case Ask.recall:
        return this.recall();
      case Ask.wantMap:
        // Once, or a short frame could ask for a long answer again and again.
        if (this.wantsMap) return;
        this.wantsMap = true;
        return this.tellMap();
      case Ask.status:
      case Ask.administer:
        void this.callNode(frame);
        return;
      default:
        throw new MalformedFrameError(`a frame of type ${frame.type}`);
    }
  };

  private delays(frame: Frame): boolean {
    const { oldDrain } = this;
    if (oldDrain === undefined || frame.type !== Ask.lock || this.env.drain?.order.isFinal !== true) return false;
    return oldDrain.delay(frame);
  }

  private sendsElsewhere({ type }: Frame): boolean {
    const { drain } = this.env;
    if (drain === undefined) return false;
    // Such a lock has crossed the notice of the drain. Its job might be cut short, and the client can take it elsewhere.
    const startsJob = type === Ask.lock && !this.isOld && !this.holdsLocks;
    // A node that has given up its lease refuses by itself, and says why.
    return (drain.isSealed || startsJob) && (drain.order.isFinal || this.node.leaseEndsAtMs() > performance.now());
  }

  private attach({ node: number, key }: Frame): void {
    if (number >= DATABASES_MAX) throw new MalformedFrameError(`more than ${DATABASES_MAX} databases`);
    const name = nameDecoder.decode(key.view());
    checkDatabaseName(name);
    const claimCount = Math.max(0, number + 1 - this.databases.length);
    // No request goes with this frame, so there is none to refuse.
    if (!this.claims.allows(claimCount, claimCount === 1))
      return this.drop(CloseCode.policyViolation, 'the gateway has too many databases');
    this.claims.add(claimCount);
    this.databases[number] = this.node.database(name);
    if (name === TURNS_DATABASE) this.records.turns = this.databases[number];
  }

  private databaseOf({ node: number }: Frame): RecordBackend {
    const database = this.databases[number];
    if (database === undefined) throw new MalformedFrameError('a database that is not attached');
    return database;
  }

  private inspect(subject: number): Promise<unknown> {
    if (subject === Subject.status) return this.node.status();
    if (subject === Subject.hotKeys) return this.node.observe('hotKeys');
    if (subject === Subject.locks) return this.node.observe('locks');
    throw new MainzError('INVALID', `there is no status of kind ${subject}`);
  }

  private async callNode({ type, a: id, b: subject, value }: Frame): Promise<void> {
    const { nodeCalls } = this;
    if (type === Ask.administer && !this.mayAdminister) return this.replies.failed(id, NOT_AN_ADMINISTRATOR);
    if (!nodeCalls.allows(1)) return this.replies.failed(id, nodeCalls.quota.refusal);
    if (nodeCalls.used >= NODE_CALLS_MAX) {
      const message = `a connection may have ${NODE_CALLS_MAX} status requests and commands under way`;
      return this.replies.failed(id, new MainzError('FULL', message));
    }
    nodeCalls.add(1);
    try {
      const result = await (type === Ask.status
        ? this.inspect(subject)
        : this.node.administer(parseCommand(value.view())));
      this.replies.done(id, Buffer.from(JSON.stringify(result ?? null)));
    } catch (error) {
      if (type === Ask.status) this.replies.refused(id, error);
      else this.replies.failed(id, error);
    }
    nodeCalls.add(-1);
  }
}
