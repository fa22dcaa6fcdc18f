import { nameOf, RecordNotice } from '../../api/operations.js';
import type { Key } from '../store/key.js';
import { Lock } from '../store/layout.js';
import { type Frame, head, NO_SLICE, type Slice } from '../wire/frame.js';
import type { ShardContext } from './context.js';
import { Peer } from '../wire/peer-frames.js';
import type { Ownership } from './ownership.js';
import { Waiter } from './queue.js';

export interface Watcher {
  /** From now on no change is missed. */
  ready(): void;
  notice(bits: number): void;
}

/** A holder may have been in the middle of a store when the watch began, so its unlock counts as a change. */
class AfterHolder extends Waiter {
  constructor(private readonly watches: Watches) {
    super(false, true, false);
    this.isVisitor = true;
  }

  serve(slot: number): void {
    this.watches.notify(slot, RecordNotice.changed);
  }

  refuse(): void {}

  override moveOn(slot: number): void {
    this.serve(slot);
  }
}

function addNode<Place>(nodesByPlace: Map<Place, Set<number>>, place: Place, node: number): void {
  nodesByPlace.set(place, (nodesByPlace.get(place) ?? new Set<number>()).add(node));
}

/** Every node knows which nodes watch a key, so whichever owns the record can tell them of a store or a trigger. */
export class Watches {
  private readonly local = new Map<string, { key: Slice; watchers: Set<Watcher> }>();
  private readonly unready = new Set<Watcher>();
  private readonly nodesBySlot = new Map<number, Set<number>>();
  /** The watches that found the table full, by key. Each gets the record's slot if that comes here. */
  private readonly nodesByName = new Map<string, Set<number>>();

  constructor(
    private readonly context: ShardContext,
    private readonly ownership: Ownership,
    private readonly key: Key,
  ) {
    ownership.onArrival = (slot) => this.onArrival(slot);
  }

  /** Returns a function that ends the watch. */
  add(key: Key, watcher: Watcher): () => void {
    const name = nameOf(key.view());
    const entry = this.local.get(name) ?? { key: key.clone(), watchers: new Set<Watcher>() };
    if (entry.watchers.size === 0) this.tellAll(Peer.watch, key);
    this.local.set(name, entry);
    entry.watchers.add(watcher);
    this.unready.add(watcher);
    if (this.context.routes.generation > 0)
      this.context.flushLinks(() => this.unready.delete(watcher) && watcher.ready());
    return () => {
      this.unready.delete(watcher);
      if (!entry.watchers.delete(watcher) || entry.watchers.size > 0) return;
      this.local.delete(name);
      this.tellAll(Peer.unwatch, this.key.load(entry.key));
    };
  }

  private tellAll(type: number, key: Key): void {
    const { routes } = this.context;
    for (const { id } of routes.roster.members) routes.to(id, key.partition).write(head(type), 0, 0, 0, key, NO_SLICE);
  }

  onWatch(key: Key, node: number): void {
    const { table } = this.context;
    const slot = table.findOrInsert(key, false);
    if (slot === 0) return addNode(this.nodesByName, nameOf(key.view()), node);
    this.mark(slot, node);
    const isNoted = this.context.queues.peek(slot)?.last instanceof AfterHolder;
    if (table.isOwned(slot) && table.holderOf(slot) !== 0 && !isNoted)
      this.ownership.enqueue(key, new AfterHolder(this));
  }

  private mark(slot: number, node: number): void {
    addNode(this.nodesBySlot, slot, node);
    this.context.table.setFlag(slot, Lock.watched);
  }

  private onArrival(slot: number): void {
    if (this.nodesByName.size === 0) return;
    const name = nameOf(this.context.table.keyOf(slot).view());
    for (const node of this.nodesByName.get(name) ?? []) this.mark(slot, node);
    this.nodesByName.delete(name);
  }

  onUnwatch(key: Key, node: number): void {
    const name = nameOf(key.view());
    const waiting = this.nodesByName.get(name);
    if (waiting?.delete(node) === true && waiting.size === 0) this.nodesByName.delete(name);
    const slot = this.context.table.find(key);
    const nodes = this.nodesBySlot.get(slot);
    if (nodes?.delete(node) === true && nodes.size === 0) this.forget(slot);
  }

  private forget(slot: number): void {
    this.nodesBySlot.delete(slot);
    this.context.table.clearFlag(slot, Lock.watched);
    this.context.freeIfUnused(slot);
  }

  notify(slot: number, bits: number): void {
    const { table, routes } = this.context;
    if (!table.has(slot, Lock.watched)) return;
    for (const node of this.nodesBySlot.get(slot) ?? []) {
      routes.to(node, table.partitionOf(slot)).write(head(Peer.notice), bits, 0, 0, table.keyOf(slot), NO_SLICE);
    }
  }

  onNotice(frame: Frame, key: Key): void {
    for (const watcher of this.local.get(nameOf(key.view()))?.watchers ?? [])
      watcher.notice(frame.a & RecordNotice.unknown);
  }

  forgetGeneration(): void {
    this.nodesByName.clear();
    for (const slot of [...this.nodesBySlot.keys()]) this.forget(slot);
  }

  /** Notices may have been dropped with the last generation, and records may have fallen back. */
  startGeneration(): void {
    if (this.local.size === 0) return;
    for (const { key } of this.local.values()) this.tellAll(Peer.watch, this.key.load(key));
    const watchers = [...this.local.values()].flatMap((entry) => [...entry.watchers]);
    this.context.flushLinks(() => {
      for (const watcher of watchers) {
        if (this.unready.delete(watcher)) watcher.ready();
        else watcher.notice(RecordNotice.unknown);
      }
    });
  }
}
