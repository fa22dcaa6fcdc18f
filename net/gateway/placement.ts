import { randomUUID } from 'node:crypto';
import { closeSync } from 'node:fs';
import type { Socket } from 'node:net';
import { BroadcastChannel } from 'node:worker_threads';
import { descriptorOf, duplicateDescriptor } from '../libc.js';
import { shardNamedIn } from '../protocol/websocket-handshake.js';

/** A connection that a shard has not taken in this time is served by the one that accepted it. */
const HANDOVER_MS_MAX = 500;

/** Each shard has these words. */
const enum Word {
  /** Its connections, with those on their way to it. */
  load,
  /** Handovers that it has missed and not yet seen, or 1 while it is not open. It gets no connection until this is 0. */
  missed,
  /** Its descriptor of the listening socket. */
  listener,
  count,
}
const LISTENER_UNKNOWN = -2;

const enum Ticket {
  offered,
  claimed,
}

/** What the shards of one gateway share. */
export interface PlacementMemory {
  /** Unique in the process, which may have several nodes. */
  name: string;
  words: Int32Array;
}

interface Handover {
  descriptor: number;
  firstBytes: Uint8Array;
  /** Whichever of the two shards claims it first owns the descriptor. */
  ticket: Int32Array;
}

export function createPlacementMemory(shardCount: number): PlacementMemory {
  const words = new Int32Array(new SharedArrayBuffer(4 * Word.count * shardCount));
  for (let at = 0; at < words.length; at += Word.count) {
    words[at + Word.missed] = 1;
    words[at + Word.listener] = LISTENER_UNKNOWN;
  }
  return { name: `mainz-gateway-${randomUUID()}`, words };
}

function discard(descriptor: number): void {
  closeSync(descriptor);
}

function claim({ ticket }: Handover): boolean {
  return Atomics.compareExchange(ticket, 0, Ticket.offered, Ticket.claimed) === Ticket.offered;
}

/**
 * Decides which shard serves a connection, and takes it there. All shards accept from one listening socket, so a stuck
 * one holds up nobody. The kernel favours whichever wakes first, so that one passes the connection on to the shard
 * that the client names, or else to the one with the fewest.
 */
export class Placement {
  readonly shardCount: number;
  private inbox: BroadcastChannel | undefined = undefined;
  private adopt: (descriptor: number, firstBytes: Uint8Array) => void = discard;
  private readonly offers = new Map<Handover, { shard: number; timer: NodeJS.Timeout }>();

  constructor(
    private readonly memory: PlacementMemory,
    readonly shard: number,
  ) {
    this.shardCount = memory.words.length / Word.count;
  }

  /** For the first shard: gives each of the others a descriptor of its listening socket, or -1 if it has none. */
  shareListener(descriptor: number): void {
    for (let shard = 1; shard < this.shardCount; shard++) {
      const at = shard * Word.count + Word.listener;
      Atomics.store(this.memory.words, at, descriptor < 0 ? -1 : duplicateDescriptor(descriptor));
      Atomics.notify(this.memory.words, at);
    }
  }

  /** For the other shards. */
  async sharedListener(): Promise<number> {
    const at = this.shard * Word.count + Word.listener;
    await Atomics.waitAsync(this.memory.words, at, LISTENER_UNKNOWN).value;
    return Atomics.load(this.memory.words, at);
  }

  /** From now on this shard takes connections from the others. */
  open(adopt: (descriptor: number, firstBytes: Uint8Array) => void): void {
    this.adopt = adopt;
    this.inbox = new BroadcastChannel(`${this.memory.name}-${this.shard}`);
    this.inbox.onmessage = (event) => {
      const handover = (event as { data: Handover }).data;
      if (!claim(handover)) return this.add(this.shard, Word.missed, -1);
      adopt(handover.descriptor, handover.firstBytes);
      this.add(this.shard, Word.load, -1);
    };
    this.add(this.shard, Word.missed, -1);
  }

  /** Counts a connection toward this shard's load for as long as it is here. */
  count(socket: Socket): void {
    this.add(this.shard, Word.load, 1);
    socket.once('close', () => this.add(this.shard, Word.load, -1));
  }

  /** Returns whether the connection has gone to another shard, in which case the socket is destroyed. */
  passOn(socket: Socket, firstBytes: Buffer): boolean {
    const shard = this.choose(shardNamedIn(firstBytes));
    const descriptor = shard === this.shard ? -1 : duplicateDescriptor(descriptorOf(socket));
    if (descriptor < 0) return false;
    socket.destroy();
    const ticket = new Int32Array(new SharedArrayBuffer(4));
    // A view would be sent with all the memory behind it.
    const handover = { descriptor, firstBytes: new Uint8Array(firstBytes), ticket };
    this.add(shard, Word.load, 1);
    this.offers.set(handover, { shard, timer: setTimeout(() => this.settle(handover), HANDOVER_MS_MAX).unref() });
    // A channel that stayed open would also be sent what the other shards post to that one.
    const channel = new BroadcastChannel(`${this.memory.name}-${shard}`);
    channel.postMessage(handover);
    channel.close();
    return true;
  }

  close(): void {
    if (this.inbox === undefined) return;
    this.add(this.shard, Word.missed, 1);
    this.inbox.close();
    this.inbox = undefined;
    this.adopt = discard;
    for (const handover of this.offers.keys()) this.settle(handover);
  }

  private choose(named: number | undefined): number {
    const isReady = (shard: number): boolean => this.get(shard, Word.missed) <= 0;
    if (named !== undefined && isReady(named % this.shardCount)) return named % this.shardCount;
    let best = this.shard;
    // The connection itself is among this shard's.
    let bestLoad = this.get(best, Word.load) - 1;
    for (let shard = 0; shard < this.shardCount; shard++) {
      const load = this.get(shard, Word.load);
      if (load < bestLoad && isReady(shard)) [best, bestLoad] = [shard, load];
    }
    return best;
  }

  /** Takes the connection back, unless the other shard has it. */
  private settle(handover: Handover): void {
    const offer = this.offers.get(handover);
    this.offers.delete(handover);
    clearTimeout(offer?.timer);
    if (offer === undefined || !claim(handover)) return;
    this.add(offer.shard, Word.missed, 1);
    this.add(offer.shard, Word.load, -1);
    this.adopt(handover.descriptor, handover.firstBytes);
  }

  private get(shard: number, word: Word): number {
    return Atomics.load(this.memory.words, shard * Word.count + word);
  }

  private add(shard: number, word: Word, amount: number): void {
    Atomics.add(this.memory.words, shard * Word.count + word, amount);
  }
}
