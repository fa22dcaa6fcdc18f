import { TableView } from '../../engine/store/table-view.js';
import { EMPTY_SLICE, type Frame, head, NO_SLICE } from '../../engine/wire/frame.js';
import type { Doorbell } from '../threads/doorbell.js';
import { RingReader, RingWriter } from '../threads/ring.js';
import { SessionAsk, type SessionMemory } from '../threads/session-frames.js';

/** A session's way to one shard: its table for the fast path, and a ring in each direction for the rest. */
export class Channel {
  readonly table: TableView;
  readonly spares: Int32Array;
  readonly writer: RingWriter;
  readonly reader: RingReader;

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

  /** The shard hears at once, since this thread may not return to its event loop for a long time. */
  release(slot: number): void {
    if (!this.table.unlock(slot)) return;
    this.writer.write(head(SessionAsk.released), 0, slot, 0, EMPTY_SLICE, NO_SLICE);
    this.writer.flush();
  }
}
