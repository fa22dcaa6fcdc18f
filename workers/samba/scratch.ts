import { Memory, wordsFor } from '../../engine/wire/frame.js';

const WORDS = 16 * 1024;
const KEPT_VIEW_BYTES_MAX = 1024;

/** A buffer to hand to libtdb. It keeps its short views, since making one costs as much as the call. */
export class Scratch {
  /** What the last `take` has returned a view of. */
  memory: Memory;
  private readonly own = Memory.ofWords(WORDS);
  private readonly views = new Array<Buffer | undefined>(KEPT_VIEW_BYTES_MAX + 1).fill(undefined);

  constructor() {
    this.memory = this.own;
  }

  /** Lent until the next call. */
  take(byteCount: number): Buffer {
    this.memory = byteCount <= WORDS * 4 ? this.own : Memory.ofWords(wordsFor(byteCount));
    if (byteCount > KEPT_VIEW_BYTES_MAX) return this.view(byteCount);
    this.views[byteCount] ??= this.view(byteCount);
    return this.views[byteCount];
  }

  private view(byteCount: number): Buffer {
    return Buffer.from(this.memory.bytes.buffer, 0, byteCount);
  }
}
