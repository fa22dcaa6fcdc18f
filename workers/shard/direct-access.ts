import type { RecordShard } from '../../engine/records/record-shard.js';
import type { Key } from '../../engine/store/key.js';
import { Lock } from '../../engine/store/layout.js';
import { Memory, NO_SLICE, packBytes, Slice, wordsFor } from '../../engine/wire/frame.js';
import type { DirectShard } from '../session/channel.js';

/** A longer value goes through the ring, whose cost is small beside that of the copies. */
const VALUE_BYTES_MAX = 16 * 1024;

/** What a session in the shard's own thread may have done at once. It must call between the shard's turns. */
export class DirectAccess implements DirectShard {
  private readonly memory = Memory.ofWords(wordsFor(VALUE_BYTES_MAX));
  private readonly value = new Slice();

  constructor(
    private readonly shard: RecordShard,
    private readonly turnSoon: () => void,
  ) {}

  create(key: Key): boolean {
    return this.shard.createAtHome(key);
  }

  store(slot: number, source: Uint8Array | undefined, length: number, spares: Int32Array): boolean {
    const { shard, memory } = this;
    const { table } = shard.context;
    if (length > VALUE_BYTES_MAX || table.has(slot, Lock.replicated)) return false;
    if (source !== undefined) packBytes(source, length, memory, 0);
    if (!shard.store(slot, source === undefined ? NO_SLICE : this.value.set(memory, 0, length))) return false;
    table.refillSpare(slot, spares);
    // The turn sends the notices.
    if (table.has(slot, Lock.watched)) this.turnSoon();
    return true;
  }
}
