import { checkedFrameWords, Frame, Header, MalformedFrameError, Memory } from './frame.js';

export type FrameHandler = (frame: Frame) => void;

const HEADER_BYTES = Header.words * 4;
const KEPT_CARRY_WORDS = 1024;

/** Decodes a buffer that must hold whole frames and nothing else, such as a WebSocket message. */
export function readWholeFrames(memory: Memory, byteLength: number, frame: Frame, onFrame: FrameHandler): void {
  const end = byteLength >> 2;
  let at = 0;
  while (at + Header.words <= end) {
    const next = at + checkedFrameWords(memory.words, at);
    if (next > end) break;
    onFrame(frame.decode(memory, at));
    at = next;
  }
  if (at * 4 !== byteLength) throw new MalformedFrameError('a message that ends inside a frame');
}

/** Cuts a byte stream into frames. Only a frame that straddles two chunks of the stream is copied. */
export class FrameReader {
  private readonly frame = new Frame();
  private carry = Memory.ofWords(Header.words);
  private carriedBytes = 0;

  constructor(private readonly onFrame: FrameHandler) {}

  /** Takes the next chunk of the stream. A chunk that is not aligned with its frames is moved within `memory`. */
  feed(memory: Memory, startByte: number, endByte: number): void {
    if (this.carriedBytes > 0) startByte = this.fillCarry(memory, startByte, endByte);
    if (startByte === endByte) return;
    const skew = startByte & 3;
    if (skew !== 0) memory.bytes.copyWithin(startByte - skew, startByte, endByte);
    endByte -= skew;
    const end = endByte >> 2;
    let at = startByte >> 2;
    while (at + Header.words <= end) {
      const next = at + checkedFrameWords(memory.words, at);
      if (next > end) break;
      this.onFrame(this.frame.decode(memory, at));
      at = next;
    }
    if (at * 4 < endByte) this.fillCarry(memory, at * 4, endByte);
  }

  /** Moves bytes into the unfinished frame, delivers it if that completes it, and returns where it stopped. */
  private fillCarry(memory: Memory, startByte: number, endByte: number): number {
    if (this.carriedBytes < HEADER_BYTES) startByte = this.append(memory, startByte, endByte, HEADER_BYTES);
    if (this.carriedBytes < HEADER_BYTES) return startByte;
    const frameBytes = checkedFrameWords(this.carry.words, 0) * 4;
    startByte = this.append(memory, startByte, endByte, frameBytes);
    if (this.carriedBytes < frameBytes) return startByte;
    const whole = this.carry;
    this.carriedBytes = 0;
    if (whole.words.length > KEPT_CARRY_WORDS) this.carry = Memory.ofWords(Header.words);
    this.onFrame(this.frame.decode(whole, 0));
    return startByte;
  }

  private append(memory: Memory, startByte: number, endByte: number, wantedBytes: number): number {
    const count = Math.min(wantedBytes - this.carriedBytes, endByte - startByte);
    const total = this.carriedBytes + count;
    // Growing with the bytes that arrive, not with the size announced, makes a false header cost nothing.
    if (total > this.carry.bytes.length) {
      const grown = Memory.ofWords(Math.min(wantedBytes >> 2, total));
      grown.bytes.set(this.carry.bytes.subarray(0, this.carriedBytes));
      this.carry = grown;
    }
    this.carry.bytes.set(memory.bytes.subarray(startByte, startByte + count), this.carriedBytes);
    this.carriedBytes = total;
    return startByte + count;
  }
}
