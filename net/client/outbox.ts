import { Header, Memory } from '../../engine/wire/frame.js';
import { FrameWriter } from '../../engine/wire/frame-writer.js';
import { Ask, FRAGMENT_BYTES } from '../protocol/frames.js';

/** Whatever fits a slab goes in one fragment. */
const SLAB_WORDS = FRAGMENT_BYTES / 4 - 1;
/** A longer burst goes out in parts, so that the gateway works on one while the application fills the next. */
const BATCH_FRAMES_MAX = 128;

/** A short batch waits for at most this many turns of a busy event loop. */
const WAITED_TURNS_MAX = 16;

export interface OutboxEnvironment {
  /** Whether answers have come since the last call, so that more frames are likely to follow at once. */
  isBusy(): boolean;
  /** The value of the heartbeat that ends a message. */
  stamp(): number;
  send(message: Uint8Array): void;
  soon(action: () => void): void;
}

/**
 * Gathers a turn's frames into one message. Frames are never overwritten, so a request that may have to be sent again
 * needs no copy of its key and value, only the place of its frame.
 */
export class Outbox extends FrameWriter {
  /** The number of the message that is being filled. */
  batch = 0;
  /** Where in `memory` the last frame starts. */
  lastAt = 0;
  private start = 0;
  private end = 0;
  private frameCount = 0;
  private flushIsPlanned = false;
  private waitedTurns = 0;

  constructor(private readonly env: OutboxEnvironment) {
    super();
  }

  get memory(): Memory {
    return this.target;
  }

  /** Sends the frames so far, if any, and a heartbeat. */
  flush(): void {
    if (this.frameCount === 0) this.makeRoom(0);
    const { words, bytes } = this.target;
    const { start, end } = this;
    // The other words of the heartbeat are zero already.
    words[end] = Ask.heartbeat;
    words[end + 1] = this.env.stamp();
    this.end = end + Header.words;
    this.endBatch();
    this.env.send(bytes.subarray(start * 4, this.end * 4));
  }

  private endBatch(): void {
    this.start = this.end;
    this.frameCount = 0;
    this.batch++;
  }

  protected claim(wordCount: number): number {
    if (this.frameCount >= BATCH_FRAMES_MAX) this.flush();
    this.makeRoom(wordCount);
    if (!this.flushIsPlanned) {
      this.flushIsPlanned = true;
      this.env.soon(this.plannedFlush);
    }
    this.frameCount++;
    this.lastAt = this.end;
    this.end += wordCount;
    return this.lastAt;
  }

  private makeRoom(wordCount: number): void {
    const needed = wordCount + Header.words;
    if (this.end + needed <= this.target.words.length) return;
    if (this.frameCount > 0) this.flush();
    this.target = Memory.ofWords(Math.max(SLAB_WORDS, needed));
    this.start = 0;
    this.end = 0;
  }

  /** A write costs as much as a dozen requests, and a routed client spreads each turn's requests over many links. */
  private readonly plannedFlush = (): void => {
    if (this.frameCount > 0 && this.env.isBusy() && this.waitedTurns++ < WAITED_TURNS_MAX)
      return this.env.soon(this.plannedFlush);
    this.waitedTurns = 0;
    this.flushIsPlanned = false;
    if (this.frameCount > 0) this.flush();
  };
}
