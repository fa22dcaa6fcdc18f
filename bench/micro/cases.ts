import { Key } from '../../engine/store/key.js';
import { createTableMemory, Lock } from '../../engine/store/layout.js';
import { SPARE_CLASSES } from '../../engine/store/size-classes.js';
import { TableView } from '../../engine/store/table-view.js';
import { Table } from '../../engine/store/table.js';
import { FrameReader } from '../../engine/wire/frame-reader.js';
import { FrameBuffer, type FrameWriter } from '../../engine/wire/frame-writer.js';
import { type Frame, frameWords, head, Slice } from '../../engine/wire/frame.js';
import { Doorbell } from '../../workers/threads/doorbell.js';
import { createRing, RingReader, RingWriter } from '../../workers/threads/ring.js';
import { keyOf, keysUpTo } from '../mainz/counters.js';
import { VALUE_BYTES } from '../systems.js';

/** Operations in one call, so that the cost of the call itself does not count. */
export const BATCH = 64;

const DATABASE = [1, 2] as const;
const SESSION = 1;
const TABLE_BYTES = 32 * 2 ** 20;
const RING_BYTES = 2 ** 18;

/** Does `BATCH` operations, and returns how many of them had their effect. */
export type Batch = () => number;

const value = Slice.of(new Uint8Array(VALUE_BYTES));
const frameKey = Slice.of(keyOf(0));

/** `step` gets each key in turn, already hashed. */
function overKeys(keys: Uint8Array[], step: (key: Key) => boolean): Batch {
  const key = new Key(3, 4);
  let next = 0;
  return () => {
    let done = 0;
    for (let i = 0; i < BATCH; i++) {
      if (step(key.compose(DATABASE, keys[next]))) done++;
      if (++next === keys.length) next = 0;
    }
    return done;
  };
}

function filledTable(keyCount: number): { view: TableView; spares: Int32Array; keys: Uint8Array[] } {
  const memory = createTableMemory(TABLE_BYTES);
  const table = new Table(memory);
  const spares = new Int32Array(new SharedArrayBuffer(SPARE_CLASSES * 4));
  const keys = keysUpTo(keyCount);
  const key = new Key(3, 4);
  for (const bytes of keys) {
    const slot = table.findOrInsert(key.compose(DATABASE, bytes), false);
    table.store(slot, value, false);
    table.clearFlag(slot, Lock.away);
    table.refillSpare(slot, spares);
  }
  return { view: new TableView(memory), spares, keys };
}

function tableFind(keyCount: number): Batch {
  const { view, keys } = filledTable(keyCount);
  return overKeys(keys, (key) => view.find(key) !== 0);
}

function tableCycle(keyCount: number): Batch {
  const { view, spares, keys } = filledTable(keyCount);
  const bytes = new Uint8Array(VALUE_BYTES);
  return overKeys(keys, (key) => {
    const slot = view.findLikely(key);
    if (slot === 0 || !view.looksFree(slot) || !view.tryLock(slot, SESSION) || !view.confirm(slot, key)) return false;
    view.copyValue(slot, view.valueLength(slot), bytes);
    bytes[0]++;
    const stored = view.tryStore(slot, spares, bytes, VALUE_BYTES);
    view.unlock(slot);
    return stored;
  });
}

function tableInsertAndRemove(): Batch {
  const table = new Table(createTableMemory(TABLE_BYTES));
  return overKeys(keysUpTo(1000), (key) => {
    const slot = table.findOrInsert(key, false);
    const stored = table.store(slot, value, false);
    table.remove(slot);
    return stored;
  });
}

function writeBatch(writer: FrameWriter): void {
  for (let i = 0; i < BATCH; i++) writer.write(head(1), i, 0, 0, frameKey, value);
}

/** Counts the frames that come in the order in which `writeBatch` wrote them. */
class FrameCounter {
  count = 0;
  readonly onFrame = (frame: Frame): void => {
    if (frame.a === this.count) this.count++;
  };
}

function ringPass(): Batch {
  const ring = createRing(RING_BYTES);
  const counter = new FrameCounter();
  const writer = new RingWriter(ring, new Doorbell());
  const reader = new RingReader(ring, new Doorbell(), counter.onFrame);
  return () => {
    counter.count = 0;
    writeBatch(writer);
    writer.flush();
    reader.drain();
    return counter.count;
  };
}

function codecEncode(): Batch {
  const buffer = new FrameBuffer();
  const wordsPerFrame = frameWords(frameKey.length, value.length);
  return () => {
    buffer.clear();
    writeBatch(buffer);
    return buffer.wordCount / wordsPerFrame;
  };
}

function codecDecode(): Batch {
  const buffer = new FrameBuffer();
  writeBatch(buffer);
  const counter = new FrameCounter();
  const reader = new FrameReader(counter.onFrame);
  return () => {
    counter.count = 0;
    reader.feed(buffer.memory, 0, buffer.wordCount * 4);
    return counter.count;
  };
}

export const MICRO_CASES: Record<string, () => Batch> = {
  'table: hash and find, 20,000 keys': () => tableFind(20_000),
  'table: cycle, 1,000 keys': () => tableCycle(1000),
  'table: cycle, 20,000 keys': () => tableCycle(20_000),
  'table: insert, store and remove': tableInsertAndRemove,
  'ring: a frame in and out, on one thread': ringPass,
  'codec: encode a frame': codecEncode,
  'codec: decode a frame': codecDecode,
};
