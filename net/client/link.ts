import { inDoubtAfter, type MainzError, messageOf } from '../../api/errors.js';
import { textOf } from '../../api/operations.js';
import { Frame, head } from '../../engine/wire/frame.js';
import { readWholeFrames } from '../../engine/wire/frame-reader.js';
import { align, Answer, Ask, type DrainNotice, sendInFragments, SUBPROTOCOL } from '../protocol/frames.js';
import { Calls, type CallsEnvironment } from './calls.js';
import type { EventLoop } from './event-loop.js';
import type { GatewaySocket } from './gateway-socket.js';
import { Heartbeats } from './heartbeats.js';
import type { Lanes } from './lanes.js';
import { Outbox, type OutboxEnvironment } from './outbox.js';
import type { Request } from './request.js';
import { Watchdog, type WatchdogEnvironment } from './watchdog.js';

/** How long `close` waits for calls and commits. A call may be waiting for one of this client's own locks. */
const CLOSING_MS_MAX = 5000;

const frame = new Frame();

export interface Connected {
  socket: GatewaySocket;
  url: string;
}

/** What a link tells the client that it belongs to. */
export interface LinkEnvironment {
  readonly loop: EventLoop;
  readonly lanes: Lanes<Link>;
  /** A message has left, and the client has one request open. */
  onLoneRequest(): void;
  handBack(link: Link, request: Request, refusal: MainzError | undefined): void;
  /** A frame that answers no request: an event, a subscription's notice or a map. It may throw. */
  onNotice(link: Link, frame: Frame): void;
  /** `Link.drain` has changed. */
  onDrain(link: Link): void;
  onCutOff(link: Link): void;
  onIdle(link: Link, idleMs: number): void;
  onEnded(link: Link): void;
}

/** One connection to a gateway, from its opening to its end. */
export class Link implements OutboxEnvironment, WatchdogEnvironment, CallsEnvironment {
  readonly calls: Calls;
  readonly url: string;
  /** The gateway speaks mainz.1, and so has no map and hands nothing back. */
  readonly isOld: boolean;
  /** What the gateway has said, while it wants new calls to go elsewhere. */
  drain: (DrainNotice & { heardAtMs: number; leftMs: number }) | undefined = undefined;
  /** It gets no new calls, and closes once it has none left and no lock. */
  isRetired = false;
  isClosing = false;
  private readonly socket: GatewaySocket;
  private readonly loop: EventLoop;
  private readonly heartbeats: Heartbeats;
  private readonly outbox = new Outbox(this);
  private readonly watchdog: Watchdog;
  private hasEnded = false;
  private hasHeardGoodbye = false;
  private idleSinceMs = Infinity;
  private seenMessageCount = 0;
  /** Nothing has come since the last message left. */
  private awaitsAnswer = false;

  constructor(
    { socket, url }: Connected,
    databaseNames: readonly Uint8Array[],
    private readonly env: LinkEnvironment,
  ) {
    this.socket = socket;
    this.url = url;
    this.isOld = socket.protocol === SUBPROTOCOL;
    this.loop = env.loop;
    this.heartbeats = new Heartbeats(this.now());
    this.calls = new Calls(this.outbox, this);
    this.watchdog = new Watchdog(this, env.loop, this.calls, this.heartbeats);
    socket.listen({
      receive: (message) => this.receive(message),
      closed: (reason) => this.disconnect(`the connection to the gateway ended${reason && `: ${reason}`}`),
    });
    // The gateway repeats the last heartbeat in every message, so it needs one before anything else.
    this.outbox.flush();
    databaseNames.forEach((name, number) => this.attach(number, name));
    this.watchdog.plan(0);
  }

  /** Whether new calls on records should go here. */
  get isServing(): boolean {
    return !this.isRetired && this.drain === undefined;
  }

  attach(number: number, name: Uint8Array): void {
    this.outbox.writeBytes(head(Ask.attach, 0, number), 0, 0, 0, name);
  }

  /** For a frame that has no answer. */
  tell(type: number, c = 0): void {
    this.outbox.writeBytes(type, 0, 0, c);
  }

  /** Has the gateway hand back the requests that wait there. */
  recall(): void {
    const { requests, held } = this.calls;
    if (requests.open.size === 0) return;
    if (!this.isOld) this.tell(Ask.recall);
    else if (held.size === 0 && !requests.open.values().some(({ changes }) => changes))
      this.disconnect('the client has gone to another gateway');
  }

  retire(): void {
    this.isRetired = true;
    this.recall();
    this.endIfDone();
  }

  private endIfDone(): void {
    if (!this.isRetired || !this.calls.isIdle || this.hasEnded || this.isClosing) return;
    this.outbox.flush();
    this.end('the client has gone to another gateway');
    void this.socket.close();
  }

  /** Ends every wait. Stores that are under way finish; then the locks are given up. */
  async close(closed: MainzError): Promise<void> {
    const { calls } = this;
    const { requests } = calls;
    this.isClosing = true;
    const cancelDeadline = this.loop.after(CLOSING_MS_MAX, () => {
      for (const request of requests.open.values())
        if (request.type === Ask.perform) calls.abandon(request, inDoubtAfter(closed));
    });
    while (requests.open.size > 0) {
      for (const request of requests.open.values()) {
        if (request.type === Ask.write) continue;
        if (!request.changes) calls.abandon(request, closed);
        else if (request.type === Ask.administer) calls.abandon(request, inDoubtAfter(closed));
      }
      if (requests.open.size > 0)
        await new Promise<void>((resolve) => {
          requests.onChange = resolve;
        });
    }
    cancelDeadline();
    if (this.end('the client was closed')) await this.socket.close();
  }

  disconnect(cause: string): void {
    if (this.end(cause)) this.socket.terminate();
  }

  private end(cause: string): boolean {
    if (this.hasEnded) return false;
    this.hasEnded = true;
    this.isRetired = true;
    this.watchdog.stop();
    this.env.onEnded(this);
    this.calls.disconnected(cause, this.hasHeardGoodbye);
    return true;
  }

  now(): number {
    return this.loop.now();
  }

  soon(action: () => void): void {
    this.loop.soon(action);
  }

  isBusy(): boolean {
    const { messageCount } = this.loop;
    const hasMore = messageCount !== this.seenMessageCount;
    this.seenMessageCount = messageCount;
    return hasMore && this.awaitsAnswer;
  }

  stamp(): number {
    return this.heartbeats.stamp(this.now());
  }

  send(message: Uint8Array): void {
    if (this.hasEnded) return;
    this.heartbeats.sent(message.length);
    this.awaitsAnswer = true;
    sendInFragments(message, this.sendFragment);
    if (this.env.lanes.openCount === 1) this.env.onLoneRequest();
  }

  private readonly sendFragment = (fragment: Uint8Array): void => this.socket.send(fragment);

  heartbeat(): void {
    this.outbox.flush();
  }

  onSent(request: Request): void {
    request.link = this;
    this.idleSinceMs = Infinity;
    this.env.lanes.enter(request, this);
    this.watchdog.expect(request.leaseMs);
  }

  onEnded(request: Request): void {
    this.env.lanes.leave(request);
  }

  handBack(request: Request, refusal?: MainzError): void {
    this.env.handBack(this, request, refusal);
  }

  onCutOff(): void {
    this.env.onCutOff(this);
  }

  onIdle(nowMs: number): void {
    this.idleSinceMs = Math.min(this.idleSinceMs, nowMs);
    this.env.onIdle(this, nowMs - this.idleSinceMs);
    this.endIfDone();
  }

  private receive(message: Uint8Array): void {
    if (this.hasEnded) return;
    this.loop.messageCount++;
    this.awaitsAnswer = false;
    try {
      readWholeFrames(align(message), message.length, frame, this.dispatch);
    } catch (error) {
      return this.disconnect(`the gateway sent nonsense: ${messageOf(error)}`);
    }
    if (this.hasHeardGoodbye) this.disconnect('the gateway has closed');
    else if (this.isRetired) this.endIfDone();
    this.calls.requests.onChange?.();
  }

  private readonly dispatch = (frame: Frame): void => {
    if (this.hasEnded) return;
    switch (frame.type) {
      case Answer.alive: {
        const { heartbeats } = this;
        const nowMs = this.now();
        heartbeats.answered(frame.a, frame.b, nowMs);
        if (!this.hasHeardGoodbye) this.calls.confirm(heartbeats, nowMs);
        return this.watchdog.heard();
      }
      case Answer.published:
      case Answer.event:
      case Answer.map:
        return this.env.onNotice(this, frame);
      case Answer.draining: {
        const { reason, gateway } = JSON.parse(textOf(frame.value.view())) as DrainNotice;
        this.drain = { reason: String(reason), gateway: String(gateway), heardAtMs: this.now(), leftMs: frame.a };
        return this.env.onDrain(this);
      }
      case Answer.serving:
        this.drain = undefined;
        return this.env.onDrain(this);
      case Answer.goodbye:
        this.hasHeardGoodbye = true;
        return;
      default:
        return this.calls.answer(frame);
    }
  };
}
