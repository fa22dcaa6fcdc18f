import { copyWords, Memory } from '../../engine/wire/frame.js';
import { type FrameHandler, FrameReader } from '../../engine/wire/frame-reader.js';
import { FrameBuffer, FrameWriter } from '../../engine/wire/frame-writer.js';
import type { Doorbell } from './doorbell.js';

// A ring carries a stream of frames from one thread to one other. The counters are in words, wrap at 2^32, and lie
// two cache lines apart.
const TAIL = 0;
const HEAD = 32;
const WRITER_WAITS = 64;
const DATA = 96;

/** `capacityBytes` is a power of two. */
export function createRing(capacityBytes: number): SharedArrayBuffer {
  return new SharedArrayBuffer(DATA * 4 + capacityBytes);
}

/**
 * Writes frames in place. Those that find no room, or are larger than the ring, wait in a backlog and follow in
 * parts as the reader makes room. Callers bound the backlog by bounding their requests.
 */
export class RingWriter extends FrameWriter {
  private readonly counters: Int32Array;
  private readonly data: Memory;
  private readonly capacity: number;
  private tail = 0;
  private publishedTail = 0;
  private knownHead = 0;
  private readonly backlog = new FrameBuffer();
  /** The older part of the backlog, which is on its way into the ring. */
  private readonly draining = new FrameBuffer();
  private drainedWords = 0;

  constructor(
    ring: SharedArrayBuffer,
    private readonly readerBell: Pick<Doorbell, 'ring'>,
  ) {
    super();
    this.counters = new Int32Array(ring, 0, DATA);
    this.data = new Memory(ring, DATA * 4);
    this.capacity = this.data.words.length;
  }

  get backlogBytes(): number {
    return (this.backlog.wordCount + this.draining.wordCount - this.drainedWords) * 4;
  }

  /** Whether `flush` would get any of the backlog into the ring. If not, the reader rings when it has made room. */
  get canDrain(): boolean {
    if (this.backlogBytes === 0) return false;
    Atomics.store(this.counters, WRITER_WAITS, 1);
    return this.room(1) > 0;
  }

  /** The reader's counter is read only when the last look at it shows less room than is wanted. */
  private room(wantedWords: number): number {
    if (this.capacity - ((this.tail - this.knownHead) | 0) < wantedWords) {
      this.knownHead = Atomics.load(this.counters, HEAD);
    }
    return this.capacity - ((this.tail - this.knownHead) | 0);
  }

  protected claim(wordCount: number): number {
    let at = this.tail & (this.capacity - 1);
    if (this.backlogBytes === 0 && at + wordCount <= this.capacity && this.room(wordCount) >= wordCount) {
      this.target = this.data;
      this.tail = (this.tail + wordCount) | 0;
    } else {
      at = this.backlog.claim(wordCount);
      this.target = this.backlog.memory;
    }
    return at;
  }

  /** Makes the frames so far visible, and wakes the reader if it sleeps. */
  flush(): void {
    if (this.backlogBytes > 0) {
      // Said first, so that the reader rings if it makes room after the last look below.
      Atomics.store(this.counters, WRITER_WAITS, 1);
      this.drain();
    }
    if (this.tail === this.publishedTail) return;
    this.publishedTail = this.tail;
    Atomics.store(this.counters, TAIL, this.tail);
    this.readerBell.ring();
  }

  private drain(): void {
    const { draining } = this;
    while (this.backlogBytes > 0) {
      if (draining.wordCount === 0) draining.swap(this.backlog);
      const at = this.tail & (this.capacity - 1);
      const wanted = Math.min(draining.wordCount - this.drainedWords, this.capacity - at);
      const count = Math.min(wanted, this.room(wanted));
      if (count === 0) return;
      copyWords(draining.memory.words, this.drainedWords, this.data.words, at, count);
      this.tail = (this.tail + count) | 0;
      this.drainedWords += count;
      if (this.drainedWords < draining.wordCount) continue;
      draining.clear();
      this.drainedWords = 0;
    }
    this.target = this.data;
  }
}

export class RingReader {
  private readonly counters: Int32Array;
  private readonly data: Memory;
  private readonly frames: FrameReader;
  private head = 0;

  constructor(
    ring: SharedArrayBuffer,
    private readonly writerBell: Pick<Doorbell, 'ring'>,
    onFrame: FrameHandler,
  ) {
    this.counters = new Int32Array(ring, 0, DATA);
    this.data = new Memory(ring, DATA * 4);
    this.frames = new FrameReader(onFrame);
  }

  get hasFrames(): boolean {
    return Atomics.load(this.counters, TAIL) !== this.head;
  }

  /** Handles what has been published, which is at most one ringful. Returns whether there was anything. */
  drain(): boolean {
    const tail = Atomics.load(this.counters, TAIL);
    const count = (tail - this.head) | 0;
    if (count === 0) return false;
    const capacity = this.data.words.length;
    const at = this.head & (capacity - 1);
    const beforeWrap = Math.min(count, capacity - at);
    this.head = tail;
    this.frames.feed(this.data, at * 4, (at + beforeWrap) * 4);
    if (beforeWrap < count) this.frames.feed(this.data, 0, (count - beforeWrap) * 4);
    Atomics.store(this.counters, HEAD, tail);
    if (Atomics.load(this.counters, WRITER_WAITS) === 1) {
      Atomics.store(this.counters, WRITER_WAITS, 0);
      this.writerBell.ring();
    }
    return true;
  }
}
