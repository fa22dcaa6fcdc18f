import { MainzError } from '../../api/errors.js';
import { Addressee, type Messenger } from '../../engine/messages/messenger.js';
import type { ShardContext } from '../../engine/records/context.js';
import { EMPTY_SLICE, FRAME_VALUE_BYTES_MAX, Slice } from '../../engine/wire/frame.js';
import {
  At,
  type ControlRequest,
  type ControlResult,
  decodeControl,
  decodeControlReply,
  decodeMessage,
  encodeControl,
  encodeControlReply,
  encodeMessage,
  NO_REPLY,
  Op,
} from '../../net/samba/protocol.js';
import type { Statistics } from './statistics.js';

/** A note between coordinators may be lost, and nothing repeats it. */
const NOTE_TIMEOUT_MS = 3000;
const NOTE_BYTES_MAX = 512 * 1024;
const REVIEW_MS = 200;

export interface RouterEnvironment {
  readonly pnn: number;
  readonly statistics: Statistics;
  runControl(request: ControlRequest): Promise<ControlResult>;
  deliver(service: bigint, data: Buffer): void;
  /** Best effort, by way of the coordinators. It reaches nodes that are stopped or banned. */
  sendNote(node: number, packet: Uint8Array): void;
  turnSoon(): void;
}

interface Awaited {
  node: number;
  /** The generation in which it went by messenger, or 0 for a note. */
  sentIn: number;
  endsAtMs: number;
  resolve(result: ControlResult): void;
}

const unreachable = (node: number): ControlResult => ({ status: -1, error: `node ${node} cannot be reached` });

/** Takes controls and messages to other nodes, as the packets that clients send. */
export class Router {
  private readonly awaited = new Map<number, Awaited>();
  private lastId = 0;
  private readonly timer = setInterval(() => this.review(), REVIEW_MS);

  constructor(
    private readonly context: ShardContext,
    private readonly messenger: Messenger,
    private readonly env: RouterEnvironment,
  ) {
    messenger.handlers[Addressee.samba] = (from, _key, value) => this.receive(from, Buffer.from(value.view()));
  }

  get members(): number[] {
    return this.messenger.members;
  }

  /** Returns whether it went by messenger, or undefined if it did not go. */
  private send(node: number, packet: Buffer): boolean | undefined {
    // The peer would close the link over a larger frame, and the messenger would send it again on the next.
    if (packet.length > FRAME_VALUE_BYTES_MAX) return undefined;
    this.env.statistics.node.sent++;
    if (!this.members.includes(node)) {
      if (packet.length > NOTE_BYTES_MAX) return undefined;
      this.env.sendNote(node, packet);
      return false;
    }
    try {
      this.messenger.send([node], Addressee.samba, EMPTY_SLICE, Slice.of(packet));
    } catch (error) {
      if (error instanceof MainzError) return undefined;
      throw error;
    }
    this.env.turnSoon();
    return true;
  }

  message(node: number, service: bigint, data: Buffer): void {
    if (node === this.env.pnn) this.env.deliver(service, data);
    else this.send(node, encodeMessage(service, data));
  }

  /** A member's answer is awaited until `timeoutMs`, or until one of the two nodes has lost its seat. */
  control(node: number, request: ControlRequest, timeoutMs: number): Promise<ControlResult> {
    if (node === this.env.pnn) return this.env.runControl(request);
    const id = (this.lastId % 0x7fffffff) + 1;
    this.lastId = id;
    const byMessenger = this.send(node, encodeControl(id, request));
    if (byMessenger === undefined || (request.flags & NO_REPLY) !== 0) return Promise.resolve(unreachable(node));
    const endsAtMs = performance.now() + (byMessenger ? timeoutMs : NOTE_TIMEOUT_MS);
    return new Promise((resolve) =>
      this.awaited.set(id, { node, sentIn: byMessenger ? this.context.routes.generation : 0, endsAtMs, resolve }),
    );
  }

  receive(from: number, packet: Buffer): void {
    const { node: counts } = this.env.statistics;
    counts.received++;
    try {
      const [operation, id] = [packet.readUInt32LE(At.operation), packet.readUInt32LE(At.id)];
      if (operation === Op.message) {
        const { service, data } = decodeMessage(packet);
        counts.messages++;
        this.env.deliver(service, data);
      } else if (operation === Op.control) {
        const request = decodeControl(packet);
        counts.controls++;
        void this.env
          .runControl(request)
          .then((result) => (request.flags & NO_REPLY) === 0 && this.send(from, encodeControlReply(id, result)));
      } else if (this.awaited.get(id)?.node === from) {
        counts.controlReplies++;
        this.finish(id, decodeControlReply(packet));
      }
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
    }
  }

  private finish(id: number, result: ControlResult): void {
    this.awaited.get(id)?.resolve(result);
    this.awaited.delete(id);
  }

  review(): void {
    const { routes } = this.context;
    for (const [id, { node, sentIn, endsAtMs }] of this.awaited) {
      const isCutOff =
        sentIn > 0 && !(routes.generation > 0 && routes.hasStayedSince(node, sentIn) && routes.since <= sentIn);
      const isLate = performance.now() >= endsAtMs;
      if (isLate) this.env.statistics.timeouts.controls++;
      if (isCutOff || isLate) this.finish(id, unreachable(node));
    }
  }

  close(): void {
    clearInterval(this.timer);
  }
}
