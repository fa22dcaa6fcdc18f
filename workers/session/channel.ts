import type { Key } from '../../engine/store/key.js';
import { TableView } from '../../engine/store/table-view.js';
import { EMPTY_SLICE, type Frame, head, NO_SLICE } from '../../engine/wire/frame.js';
import type { Doorbell } from '../threads/doorbell.js';
import { RingReader, RingWriter } from '../threads/ring.js';
import { SessionAsk, type SessionMemory } from '../threads/session-frames.js';

/** A shard that runs in the session's own thread. A call that returns false has changed nothing, and takes the ring. */
export interface DirectShard {
  /** Makes an empty record for a new key whose home is this shard. */
  create(key: Key): boolean;
  /** For the holder, who has checked its lease and its lock epoch. Without a `source` it deletes. */
  store(slot: number, source: Uint8Array | undefined, length: number, spares: Int32Array): boolean;
}

/** A session's way to one shard: its table for the fast path, and a ring in each direction for the rest. */
export class Channel {
  readonly table: TableView;
  readonly spares: Int32Array;
  readonly writer: RingWriter;
  readonly reader: RingReader;
  direct: DirectShard | undefined = undefined;

  constructor(
    readonly shardIndex: number,
    memory: SessionMemory['shards'][number],
    shardBell: Pick<Doorbell, 'ring'>,
    onFrame: (frame: Frame, channel: Channel) => void,
  ) {
    this.table = new TableView(memory.table);
    this.spares = new Int32Array(memory.channel.spares);
    this.writer = new RingWriter(memory.channel.toShard, shardBell);
    this.reader = new RingReader(memory.channel.toSession, shardBell, (frame) => onFrame(frame, this));
  }

  /** For the holder, when `table.tryStore` cannot do it. Returns false if it takes the ring. */
  storeDirectly(slot: number, source: Uint8Array | undefined, length: number): boolean {
    return this.direct !== undefined && this.direct.store(slot, source, length, this.spares);
  }

  /** The shard hears at once, since this thread may not return to its event loop for a long time. */
  release(slot: number): void {
    if (!this.table.unlock(slot)) return;
    this.writer.write(head(SessionAsk.released), 0, slot, 0, EMPTY_SLICE, NO_SLICE);
    this.writer.flush();
  }
}
