import { HoldAt, HoldFlag } from '../../../api/replication.js';
import { isReplicated, type Key } from '../../store/key.js';
import { EMPTY_SLICE, type Frame, head, NO_SLICE, Slice } from '../../wire/frame.js';
import { VALUE_BYTES_MAX } from '../../../api/limits.js';
import { expect, idAfter, Peer } from '../../wire/peer-frames.js';
import { briefClone } from '../../wire/slab.js';
import type { ShardContext } from '../context.js';
import type { Queue } from '../queue.js';
import type { Seeking } from '../seeking.js';
import type { Backups } from './backups.js';
import type { Hold } from './hold.js';
import { Proposal } from './proposal.js';
import type { Quarantine } from './quarantine.js';

/** Of the writes that other shards may have, whether or not anyone still waits for them (invariant B4). */
const SENT_BYTES_MAX = 64 * 1024 * 1024;
const WRITE_OVERHEAD_BYTES = 512;
const HEADER_BYTES = 4 * HoldAt.words;

/** `goneAfterRepeat`: the hold is gone, and this very write may have ended it in an earlier generation. */
export const enum HoldOutcome {
  done = 0,
  full = 1,
  gone = 2,
  goneAfterRepeat = 3,
}

interface PendingWrite {
  id: number;
  key: Slice;
  argument: Slice;
  /** Undefined once it is withdrawn. */
  onReply: ((outcome: number) => void) | undefined;
  wasSent: boolean;
}

export function isHoldArgument({ length }: Slice): boolean {
  return length >= HEADER_BYTES && length <= HEADER_BYTES + VALUE_BYTES_MAX;
}

/**
 * Takes a holder's stores, renewals and unlock to the record's owner, from whichever node the client has reached. They
 * name the hold by its token and the store by its number, so any of them can be sent again (invariant H3).
 */
export class HoldWrites {
  private readonly sent = new Map<number, PendingWrite>();
  private readonly unsent = new Set<PendingWrite>();
  private sentBytes = 0;
  private lastId = 0;
  /** At the owner: frames that wait for its lease, or for the end of a quarantine. */
  private stalled: Frame[] = [];

  constructor(
    private readonly context: ShardContext,
    private readonly seeking: Seeking,
    private readonly backups: Backups,
    private readonly quarantine: Quarantine,
    private readonly key: Key,
  ) {}

  /** Returns a function that withdraws it. It may take effect all the same. */
  start(key: Slice, argument: Slice, onReply: (outcome: number) => void): () => void {
    this.lastId = idAfter(this.lastId);
    const write: PendingWrite = {
      id: this.lastId,
      key: briefClone(key),
      argument: briefClone(argument),
      onReply,
      wasSent: false,
    };
    if (!this.send(write)) this.unsent.add(write);
    return () => {
      write.onReply = undefined;
      this.unsent.delete(write);
    };
  }

  private send(write: PendingWrite): boolean {
    const { table, routes } = this.context;
    const key = this.key.load(write.key);
    const slot = table.find(key);
    const isHere = slot !== 0 && table.isOwned(slot);
    // Renewals go ahead of long values, or those would cost other holders their locks.
    const hasRoom = this.sentBytes <= (write.argument.length === HEADER_BYTES ? 2 : 1) * SENT_BYTES_MAX;
    if (!hasRoom || !routes.hasBackups || !(isHere || routes.toLmaster(key.partition).open)) return false;
    const [link, flags] = isHere ? [routes.loopback, 0] : this.seeking.firstHop(key, slot);
    link.write(head(Peer.holdWrite, flags, routes.self), write.id, Number(write.wasSent), 0, key, write.argument);
    write.wasSent = true;
    this.sent.set(write.id, write);
    this.sentBytes += WRITE_OVERHEAD_BYTES + write.argument.length;
    return true;
  }

  onWritten({ a: id, b: outcome }: Frame): void {
    const write = this.sent.get(id);
    expect(write !== undefined, 'an answer to no write');
    this.sent.delete(id);
    const wasFull = this.sentBytes > SENT_BYTES_MAX;
    this.sentBytes -= WRITE_OVERHEAD_BYTES + write.argument.length;
    write.onReply?.(outcome);
    if (wasFull && this.sentBytes <= SENT_BYTES_MAX) this.resume();
  }

  onWrite(frame: Frame, key: Key): void {
    const { seeking, context } = this;
    const { table } = context;
    expect(isReplicated(key) && isHoldArgument(frame.value), 'a malformed write under a hold');
    if (seeking.isForLmaster(frame)) return seeking.direct(frame, key) ? undefined : this.answerGone(frame, key);
    const slot = table.find(key);
    if (slot === 0 || !table.isOwned(slot)) return seeking.follow(frame, key, slot);
    this.backups.isBackedUp(slot);
    const queue = context.queues.peek(slot);
    const proposal = queue?.owner.proposal;
    if (proposal !== undefined) {
      proposal.waiting ??= [];
      proposal.waiting.push(frame.clone());
      return;
    }
    const hold = queue?.owner.hold;
    if (queue === undefined || hold?.hasToken(frame.value.memory.words, frame.value.at) !== true)
      return this.answerGone(frame, key);
    // A confirmation lengthens the client's trust, so it needs the lease (invariant C1).
    if (this.quarantine.isOpen && context.leaseRunsOrRetry()) this.apply(frame, key, queue, hold);
    else this.stalled.push(frame.clone());
  }

  /** A client that still trusts its hold takes this answer to mean that its own unlock has ended it. */
  private answerGone(frame: Frame, key: Key): void {
    if (this.quarantine.allowsGrants && this.context.leaseRunsOrRetry())
      this.answer(frame.node, key.partition, frame.a, frame.b === 0 ? HoldOutcome.gone : HoldOutcome.goneAfterRepeat);
    else this.stalled.push(frame.clone());
  }

  private answer(node: number, partition: number, id: number, outcome: number): void {
    this.context.routes.to(node, partition).write(head(Peer.holdWritten), id, outcome, 0, EMPTY_SLICE, NO_SLICE);
  }

  private apply({ node, a: id, value: argument }: Frame, { partition }: Key, queue: Queue, hold: Hold): void {
    const { routes, lease } = this.context;
    const { memory, at } = argument;
    const number = memory.words[at + HoldAt.number];
    const flags = memory.words[at + HoldAt.flags];
    const changes = (flags & (HoldFlag.payload | HoldFlag.deletes | HoldFlag.triggers)) !== 0;
    const unlocks = (flags & HoldFlag.unlock) !== 0;
    if (changes && number < hold.lastWrite) return this.answer(node, partition, id, HoldOutcome.gone);
    hold.renewedAtMs = lease.now();
    hold.viaNode = node;
    if (changes ? number === hold.lastWrite : !unlocks)
      return this.answer(node, partition, id, changes && hold.wasWriteRefused ? HoldOutcome.full : HoldOutcome.done);
    let value = (flags & HoldFlag.deletes) !== 0 ? NO_SLICE : undefined;
    if ((flags & HoldFlag.payload) !== 0)
      value = briefClone(new Slice().set(memory, at + HoldAt.words, argument.length - HEADER_BYTES));
    const proposal = new Proposal(value, unlocks ? undefined : hold.afterWrite(number, false), (outcome) => {
      // In a later generation the write is sent again, and gets its answer then.
      if (this.context.routes === routes)
        this.answer(node, partition, id, outcome === 'done' ? HoldOutcome.done : HoldOutcome.full);
    });
    // A refused store keeps the hold even if it was to end it, so that a repeat learns of the refusal.
    if (changes) proposal.fallback = hold.afterWrite(number, true);
    proposal.triggers = (flags & HoldFlag.triggers) !== 0;
    this.backups.propose(queue, proposal);
  }

  retry(frames: Frame[]): void {
    for (const frame of frames) this.onWrite(frame, this.key.load(frame.key));
  }

  /** Tries again what waited for an lmaster, for room, for the lease or for a quarantine. */
  resume(): void {
    if (this.stalled.length > 0) this.retry(this.stalled.splice(0));
    for (const write of this.unsent) if (this.send(write)) this.unsent.delete(write);
  }

  forgetGeneration(): void {
    for (const write of this.sent.values()) if (write.onReply !== undefined) this.unsent.add(write);
    this.sent.clear();
    this.sentBytes = 0;
    this.stalled = [];
  }
}
