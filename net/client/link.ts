import type { ClusterEvent, RecordBackend } from '../../api/backend.js';
import { inDoubtAfter, MainzError, messageOf } from '../../api/errors.js';
import { textOf } from '../../api/operations.js';
import { Frame, head } from '../../engine/wire/frame.js';
import { readWholeFrames } from '../../engine/wire/frame-reader.js';
import { align, Answer, Ask, DATABASES_MAX, sendInFragments } from '../protocol/frames.js';
import { Calls } from './calls.js';
import type { Dialer } from './dialer.js';
import type { GatewaySocket } from './gateway-socket.js';
import { Outbox, type OutboxEnvironment } from './outbox.js';
import { Heartbeats } from './heartbeats.js';
import type { RemoteLock } from './remote-lock.js';
import { Subscriptions } from './subscriptions.js';
import { AnswerPoller } from './answer-poller.js';
import { Watchdog, type WatchdogEnvironment } from './watchdog.js';

/** How long `close` waits for calls and commits. A call may be waiting for one of this client's own locks. */
const CLOSING_MS_MAX = 5000;

const frame = new Frame();

/** A client's way to the cluster: one gateway at a time, and the next when that one fails. */
export class Link implements OutboxEnvironment, WatchdogEnvironment {
  readonly calls: Calls;
  readonly subscriptions: Subscriptions;
  readonly hasOtherGateways: boolean;
  heartbeats: Heartbeats | undefined = undefined;
  private socket: GatewaySocket | undefined = undefined;
  private readonly outbox = new Outbox(this);
  private readonly watchdog: Watchdog;
  private readonly answerPoller = new AnswerPoller(() => this.calls.requests.open.size > 0);
  /** By number. */
  private readonly databaseNames: Uint8Array[] = [];
  private readonly backends = new Map<string, RecordBackend>();
  private readonly ending = new AbortController();

  constructor(
    socket: GatewaySocket,
    private readonly dialer: Dialer,
    reconnectTimeoutMs: number,
    private readonly onEvent: (event: ClusterEvent) => void,
  ) {
    this.hasOtherGateways = dialer.urls.length > 1;
    this.calls = new Calls(this.outbox, dialer.urls.length, (leaseMs) => this.watchdog.expect(leaseMs));
    this.subscriptions = new Subscriptions(this.calls, this.outbox);
    this.watchdog = new Watchdog(this, this.calls, reconnectTimeoutMs);
    this.adopt(socket);
  }

  database(name: string): RecordBackend {
    const { calls, subscriptions } = this;
    if (calls.closed !== undefined) throw calls.closed;
    const known = this.backends.get(name);
    if (known !== undefined) return known;
    if (this.backends.size === DATABASES_MAX)
      throw new MainzError('FULL', `a client may attach ${DATABASES_MAX} databases`);
    // The number holds on every gateway.
    const number = this.databaseNames.push(Buffer.from(name)) - 1;
    this.sendName(number);
    const backend: RecordBackend = {
      lock: (key, options) => calls.ask(Ask.lock, number, options, key),
      fetch: (key, options) => calls.ask(Ask.fetch, number, options, key),
      put: (key, value, options) => calls.ask(Ask.put, number, options, key, value),
      perform: (operation, key, value, options, holder) =>
        calls.perform(number, operation, key, value, options, holder as RemoteLock | undefined),
      subscribe: (topic, key, subscriber) => subscriptions.add(number, topic, key, subscriber),
    };
    this.backends.set(name, backend);
    return backend;
  }

  stamp(): number {
    return this.heartbeats?.stamp(performance.now()) ?? 0;
  }

  send(message: Uint8Array): void {
    this.heartbeats?.sent(message.length);
    sendInFragments(message, this.sendFragment);
    if (this.calls.requests.open.size === 1) this.answerPoller.begin();
  }

  private readonly sendFragment = (fragment: Uint8Array): void => this.socket?.send(fragment);

  heartbeat(): void {
    if (this.socket !== undefined) this.outbox.flush();
  }

  failure(): MainzError {
    return this.dialer.failure;
  }

  disconnect(cause: string): void {
    this.detach(cause)?.terminate();
    if (this.calls.closed === undefined) void this.reconnect();
    else for (const request of this.calls.requests.open.values()) this.calls.abandon(request, this.calls.closed);
  }

  /** Ends every wait. Stores that are under way finish; then the locks are given up. */
  async close(): Promise<void> {
    const { calls } = this;
    const { requests } = calls;
    calls.closed = new MainzError('CLOSED', 'the client is closed');
    this.ending.abort();
    this.subscriptions.endAll(calls.closed);
    const { closed } = calls;
    const deadline = setTimeout(() => {
      for (const request of requests.open.values())
        if (request.type === Ask.perform) calls.abandon(request, inDoubtAfter(closed));
    }, CLOSING_MS_MAX);
    while (requests.open.size > 0) {
      for (const request of requests.open.values()) {
        if (request.type === Ask.write) continue;
        if (!calls.isInDoubt(request)) calls.abandon(request, calls.closed);
        else if (request.type === Ask.administer) calls.abandon(request, inDoubtAfter(calls.closed));
      }
      if (requests.open.size > 0)
        await new Promise<void>((resolve) => {
          requests.onChange = resolve;
        });
    }
    clearTimeout(deadline);
    this.watchdog.stop();
    await this.detach('the client was closed')?.close();
  }

  private adopt(socket: GatewaySocket): void {
    const heartbeats = new Heartbeats(performance.now());
    this.socket = socket;
    this.heartbeats = heartbeats;
    const onFrame = (frame: Frame): void => this.dispatch(frame, heartbeats);
    socket.listen({
      receive: (message) => this.socket === socket && this.receive(message, onFrame),
      closed: (reason) => {
        if (this.socket === socket) this.disconnect(`the connection to the gateway ended${reason && `: ${reason}`}`);
      },
    });
    this.outbox.discard();
    // The gateway repeats the last heartbeat in every message, so it needs one before anything else.
    this.outbox.flush();
    this.databaseNames.forEach((_, number) => this.sendName(number));
    this.calls.connected();
    this.subscriptions.connected();
    this.watchdog.plan(0);
  }

  private detach(cause: string): GatewaySocket | undefined {
    const { socket } = this;
    this.socket = undefined;
    this.heartbeats = undefined;
    this.calls.disconnected(cause);
    this.subscriptions.disconnected();
    return socket;
  }

  private async reconnect(): Promise<void> {
    const socket = await this.dialer.persist(this.ending.signal, () => false);
    if (this.ending.signal.aborted) socket?.terminate();
    else if (socket !== undefined) this.adopt(socket);
  }

  private sendName(number: number): void {
    this.outbox.writeBytes(head(Ask.attach, 0, number), 0, 0, 0, this.databaseNames[number]);
  }

  private receive(message: Uint8Array, onFrame: (frame: Frame) => void): void {
    try {
      readWholeFrames(align(message), message.length, frame, onFrame);
    } catch (error) {
      return this.disconnect(`the gateway sent nonsense: ${messageOf(error)}`);
    }
    if (this.calls.refusal !== undefined) this.disconnect(this.calls.refusal);
    this.calls.requests.onChange?.();
  }

  private dispatch(frame: Frame, heartbeats: Heartbeats): void {
    if (frame.type === Answer.alive) {
      const nowMs = performance.now();
      heartbeats.answered(frame.a, frame.b, nowMs);
      this.calls.confirm(heartbeats, nowMs);
      this.watchdog.heard(heartbeats);
    } else if (frame.type === Answer.published) {
      this.subscriptions.deliver(frame);
    } else if (frame.type === Answer.event) {
      // Later, so that a listener that throws does not pass for a bad message.
      process.nextTick(this.onEvent, JSON.parse(textOf(frame.value.view())));
    } else this.calls.answer(frame);
  }
}
