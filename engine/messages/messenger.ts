import { MainzError } from '../../api/errors.js';
import type { ShardContext } from '../records/context.js';
import { expect, Peer } from '../wire/peer-frames.js';
import type { Link } from '../records/routes.js';
import { EMPTY_SLICE, Frame, head, NO_SLICE, type Slice } from '../wire/frame.js';

/** For each node. Past this, sending is refused. */
const UNCONFIRMED_BYTES_MAX = 64 * 1024 * 1024;
const MESSAGE_OVERHEAD_BYTES = 512;
const CONFIRM_EVERY_BYTES = 256 * 1024;

/** Who a message is for, on the node that gets it. */
export const Addressee = { service: 0, samba: 1 } as const;

export type MessageHandler = (from: number, key: Slice, value: Slice) => void;

interface Correspondent {
  since: number;
  unconfirmed: Frame[];
  unconfirmedBytes: number;
  sentCount: number;
  receivedCount: number;
  bytesSinceConfirming: number;
}

const sizeOf = (frame: Frame): number => MESSAGE_OVERHEAD_BYTES + Math.max(0, frame.value.length);

/**
 * Carries messages between the first shards of two nodes, once each and in order, for as long as both keep their seats.
 * What a generation drops is sent again in the next, without waiting for its recovery.
 */
export class Messenger {
  readonly handlers: (MessageHandler | undefined)[] = [];
  private correspondents = new Map<number, Correspondent>();

  constructor(private readonly context: ShardContext) {}

  get members(): number[] {
    return [...this.correspondents.keys()];
  }

  /** Sends to all of the nodes, or throws and sends to none. */
  send(nodes: readonly number[], addressee: number, key: Slice, value: Slice): void {
    for (const node of nodes) {
      const waitingBytes = this.correspondents.get(node)?.unconfirmedBytes;
      if (waitingBytes === undefined) throw new MainzError('UNAVAILABLE', `node ${node} is not an active member`);
      if (waitingBytes > UNCONFIRMED_BYTES_MAX)
        throw new MainzError('FULL', `node ${node} is behind with its messages`);
    }
    const kept = { type: Peer.message, flags: addressee, key: key.clone(), value: value.clone() };
    for (const node of nodes) {
      const correspondent = this.correspondents.get(node) as Correspondent;
      correspondent.sentCount = (correspondent.sentCount + 1) | 0;
      const frame = Object.assign(new Frame(), kept, { a: correspondent.sentCount });
      correspondent.unconfirmed.push(frame);
      correspondent.unconfirmedBytes += sizeOf(frame);
      this.context.routes.to(node, 0).writeFrame(frame);
    }
  }

  receive(frame: Frame, from: Link): void {
    const correspondent = this.correspondents.get(from.node);
    expect(correspondent !== undefined, 'a message from no member');
    if (frame.type === Peer.messagesConfirmed) {
      const count = correspondent.unconfirmed.findLastIndex(({ a }) => ((frame.a - a) | 0) >= 0) + 1;
      for (const message of correspondent.unconfirmed.splice(0, count))
        correspondent.unconfirmedBytes -= sizeOf(message);
      return;
    }
    if (((frame.a - correspondent.receivedCount) | 0) <= 0) return;
    correspondent.receivedCount = frame.a;
    correspondent.bytesSinceConfirming += sizeOf(frame);
    if (correspondent.bytesSinceConfirming >= CONFIRM_EVERY_BYTES) {
      correspondent.bytesSinceConfirming = 0;
      from.write(head(Peer.messagesConfirmed), frame.a, 0, 0, EMPTY_SLICE, NO_SLICE);
    }
    this.handlers[frame.flags]?.(from.node, frame.key, frame.value);
  }

  startGeneration(): void {
    const { routes } = this.context;
    const before = this.correspondents;
    this.correspondents = new Map();
    for (const { id, since } of routes.roster.members) {
      const known = before.get(id);
      const counts = { unconfirmedBytes: 0, sentCount: 0, receivedCount: 0, bytesSinceConfirming: 0 };
      const correspondent = known?.since === since ? known : { since, unconfirmed: [], ...counts };
      this.correspondents.set(id, correspondent);
      // The last confirmation may have been dropped, and a sender that is full sends nothing that would bring another.
      if (correspondent === known)
        routes.to(id, 0).write(head(Peer.messagesConfirmed), known.receivedCount, 0, 0, EMPTY_SLICE, NO_SLICE);
      for (const frame of correspondent.unconfirmed) routes.to(id, 0).writeFrame(frame);
    }
  }

  discard(): void {
    this.correspondents.clear();
  }
}
