import { nameOf } from '../../api/operations.js';
import { LocalMembers } from '../../engine/groups/local-members.js';
import { Addressee, Messenger } from '../../engine/messages/messenger.js';
import { Replica, type ReplicaEnvironment } from '../../engine/persistent/replica.js';
import type { PersistentStore } from '../../engine/persistent/store.js';
import type { ShardContext } from '../../engine/records/context.js';
import { expect, Peer } from '../../engine/wire/peer-frames.js';
import type { Link } from '../../engine/records/routes.js';
import type { Frame, Slice } from '../../engine/wire/frame.js';

type Listener = (from: number, data: Slice) => void;

/** What belongs to the node and not to a partition: messages, groups and persistent databases. The first shard runs them. */
export class NodeServices {
  readonly messenger: Messenger;
  readonly replica: Replica;
  readonly groups: LocalMembers;
  private readonly listeners = new Map<string, Set<Listener>>();

  constructor(
    private readonly context: ShardContext,
    store: PersistentStore | undefined,
    env: ReplicaEnvironment,
  ) {
    this.messenger = new Messenger(context);
    this.replica = new Replica(context, store, env);
    this.groups = new LocalMembers(context);
    this.messenger.handlers[Addressee.service] = (from, key, data) => {
      for (const listener of this.listeners.get(nameOf(key.view())) ?? []) listener(from, data);
    };
  }

  /** Returns a function that removes the listener. */
  listen(serviceKey: Slice, listener: Listener): () => void {
    const name = nameOf(serviceKey.view());
    const listeners = this.listeners.get(name) ?? new Set();
    this.listeners.set(name, listeners.add(listener));
    return () => {
      if (listeners.delete(listener) && listeners.size === 0) this.listeners.delete(name);
    };
  }

  receive(frame: Frame, from: Link): void {
    expect(this.context.shardIndex === 0 && from.shard === 0, 'a frame for the first shard');
    if (frame.type === Peer.message || frame.type === Peer.messagesConfirmed) this.messenger.receive(frame, from);
    else if (frame.type >= Peer.groupReport && frame.type < Peer.behind) this.groups.log.receive(frame, from);
    else this.replica.receive(frame, from);
  }

  startGeneration(): void {
    this.messenger.startGeneration();
    this.replica.startGeneration();
    this.groups.startGeneration();
  }

  discard(): void {
    this.messenger.discard();
    this.replica.discard();
    this.groups.discard();
  }
}
