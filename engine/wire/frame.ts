import { KEY_BYTES_MAX, VALUE_BYTES_MAX } from '../../api/limits.js';

/**
 * Every binary message, on a peer link, a ring or a gateway connection, has one shape: six little-endian 32-bit
 * words, then a key, then a value, each padded to whole words. Each protocol gives `type`, `flags`, `a`, `b` and `c`
 * their meaning. Alignment lets a frame be read and written through an Int32Array, where it lies.
 *
 *   word 0  type (8 bits), flags (8 bits), node (16 bits)     word 4  the key's length in bytes
 *   word 1  a      word 2  b      word 3  c                   word 5  the value's length in bytes, or -1 for none
 */
export const enum Header {
  keyLength = 4,
  valueLength = 5,
  words = 6,
}

export const NO_VALUE = -1;

/** Inside a node and between nodes, a key starts with the id of its database. */
export const DATABASE_ID_BYTES = 8;
export const FRAME_KEY_BYTES_MAX = DATABASE_ID_BYTES + KEY_BYTES_MAX;

/** Room for the largest value and what goes with it in a call or a commit. */
export const FRAME_VALUE_BYTES_MAX = VALUE_BYTES_MAX + 64 * 1024;

export class MalformedFrameError extends Error {}

export function wordsFor(byteLength: number): number {
  return (byteLength + 3) >> 2;
}

export function frameWords(keyLength: number, valueLength: number): number {
  return Header.words + wordsFor(keyLength) + wordsFor(valueLength);
}

/** The size of the frame whose header is at word `at`. Throws if the header states impossible lengths. */
export function checkedFrameWords(words: Int32Array, at: number): number {
  const keyLength = words[at + Header.keyLength];
  const valueLength = words[at + Header.valueLength];
  if (keyLength < 0 || keyLength > FRAME_KEY_BYTES_MAX) throw new MalformedFrameError(`a key of ${keyLength} bytes`);
  if (valueLength < NO_VALUE || valueLength > FRAME_VALUE_BYTES_MAX) {
    throw new MalformedFrameError(`a value of ${valueLength} bytes`);
  }
  return frameWords(keyLength, valueLength);
}

/** Two views of the same bytes. */
export class Memory {
  readonly words: Int32Array;
  readonly bytes: Uint8Array;

  constructor(buffer: ArrayBufferLike, byteOffset = 0, byteLength = buffer.byteLength - byteOffset) {
    this.words = new Int32Array(buffer, byteOffset, Math.floor(byteLength / 4));
    this.bytes = new Uint8Array(buffer, byteOffset, byteLength);
  }

  static ofWords(count: number): Memory {
    return new Memory(new ArrayBuffer(count * 4));
  }
}

export const NO_MEMORY = Memory.ofWords(0);

/** Below this, a loop beats the view that a native copy needs. */
const LOOP_COPY_BYTES_MAX = 192;
/** From this on, a native copy wins if it needs no view. */
const WHOLE_COPY_BYTES_MIN = 48;

export function copyWords(from: Int32Array, fromAt: number, to: Int32Array, toAt: number, count: number): void {
  if (count * 4 > LOOP_COPY_BYTES_MAX) return to.set(from.subarray(fromAt, fromAt + count), toAt);
  let i = 0;
  // V8 loads an array's address and length afresh in each round, so fewer rounds are faster.
  for (; i + 4 <= count; i += 4) {
    to[toAt + i] = from[fromAt + i];
    to[toAt + i + 1] = from[fromAt + i + 1];
    to[toAt + i + 2] = from[fromAt + i + 2];
    to[toAt + i + 3] = from[fromAt + i + 3];
  }
  for (; i < count; i++) to[toAt + i] = from[fromAt + i];
}

/** Whether a caller's array can be given a lasting view of elements of this size. */
export function isViewable(array: Uint8Array, elementBytes: number): boolean {
  const { resizable, growable } = array.buffer as { resizable?: boolean; growable?: boolean };
  return array.length >= elementBytes && array.byteOffset % elementBytes === 0 && !resizable && !growable;
}

/**
 * Gives word access to a caller's array that keeps coming back, as a cursor's buffers do. That is four times fewer
 * loads, but the view costs an allocation, so an array gets one only when it is seen often.
 */
class WordViews {
  private readonly arrays: (Uint8Array | undefined)[] = [undefined, undefined, undefined, undefined];
  private readonly views: (Int32Array | undefined)[] = [undefined, undefined, undefined, undefined];
  private candidate: Uint8Array | undefined = undefined;
  private sightings = 0;
  private next = 0;

  of(array: Uint8Array): Int32Array | undefined {
    const { arrays, views } = this;
    for (let i = 0; i < 4; i++) if (arrays[i] === array) return views[i];
    return this.notice(array);
  }

  /** The candidate gains when it is seen and loses when another is, so only a frequent one gets there. */
  private notice(array: Uint8Array): undefined {
    if (array !== this.candidate) {
      if (--this.sightings >= 0 || array.length > LOOP_COPY_BYTES_MAX) return undefined;
      this.candidate = array;
      this.sightings = 2;
      return undefined;
    }
    this.sightings += 3;
    if (this.sightings > 64) {
      this.arrays[this.next] = array;
      this.views[this.next] = isViewable(array, 4)
        ? new Int32Array(array.buffer, array.byteOffset, array.length >> 2)
        : undefined;
      this.next = (this.next + 1) & 3;
      this.sightings = 0;
    }
    return undefined;
  }
}

const wordViews = new WordViews();

/** Copies the first `length` bytes of `from` to word `toAt`, and fills the last word with zeros. */
export function packBytes(from: Uint8Array, length: number, to: Memory, toAt: number): void {
  const view = (length & 3) === 0 ? wordViews.of(from) : undefined;
  if (view === undefined) packAnyBytes(from, length, to, toAt);
  else copyWords(view, 0, to.words, toAt, length >> 2);
}

function packAnyBytes(from: Uint8Array, length: number, to: Memory, toAt: number): void {
  const words = to.words;
  if (length > LOOP_COPY_BYTES_MAX || (length >= WHOLE_COPY_BYTES_MIN && length === from.length)) {
    words[toAt + ((length - 1) >> 2)] = 0;
    return to.bytes.set(length === from.length ? from : from.subarray(0, length), toAt * 4);
  }
  let i = 0;
  for (; i + 4 <= length; i += 4) {
    words[toAt++] = from[i] | (from[i + 1] << 8) | (from[i + 2] << 16) | (from[i + 3] << 24);
  }
  if (i === length) return;
  let last = 0;
  for (let shift = 0; i < length; shift += 8) last |= from[i++] << shift;
  words[toAt] = last;
}

/** As `unpackBytes`, into an array that the caller is likely to use again. */
export function unpackBytesAgain(from: Memory, fromAt: number, length: number, to: Uint8Array): void {
  const view = (length & 3) === 0 ? wordViews.of(to) : undefined;
  if (view === undefined) unpackBytes(from, fromAt, length, to);
  else copyWords(from.words, fromAt, view, 0, length >> 2);
}

/** Copies `length` bytes from word `fromAt` to the start of `to`. */
export function unpackBytes(from: Memory, fromAt: number, length: number, to: Uint8Array): void {
  if (length > LOOP_COPY_BYTES_MAX) return to.set(from.bytes.subarray(fromAt * 4, fromAt * 4 + length));
  const words = from.words;
  let i = 0;
  for (; i + 4 <= length; i += 4) {
    const word = words[fromAt++];
    to[i] = word;
    to[i + 1] = word >> 8;
    to[i + 2] = word >> 16;
    to[i + 3] = word >> 24;
  }
  for (let shift = 0; i < length; shift += 8) to[i++] = words[fromAt] >> shift;
}

/** Bytes that are lent for the length of a call. A length of `NO_VALUE` means that there are none. */
export class Slice {
  memory: Memory = NO_MEMORY;
  /** In words. */
  at = 0;
  length = NO_VALUE;

  set(memory: Memory, at: number, length: number): this {
    this.memory = memory;
    this.at = at;
    this.length = length;
    return this;
  }

  static of(bytes: Uint8Array): Slice {
    const memory = Memory.ofWords(wordsFor(bytes.length));
    memory.bytes.set(bytes);
    return new Slice().set(memory, 0, bytes.length);
  }

  clone(): Slice {
    if (this.length === NO_VALUE) return NO_SLICE;
    const memory = Memory.ofWords(wordsFor(this.length));
    copyWords(this.memory.words, this.at, memory.words, 0, memory.words.length);
    return new Slice().set(memory, 0, this.length);
  }

  /** A copy that the caller may keep. */
  toBytes(): Uint8Array | undefined {
    if (this.length === NO_VALUE) return undefined;
    const bytes = new Uint8Array(this.length);
    unpackBytes(this.memory, this.at, this.length, bytes);
    return bytes;
  }

  /** The same bytes, still lent. */
  view(): Uint8Array {
    return this.memory.bytes.subarray(this.at * 4, this.at * 4 + Math.max(0, this.length));
  }
}

export const NO_SLICE = new Slice();
export const EMPTY_SLICE = new Slice().set(NO_MEMORY, 0, 0);

/** A decoded frame. Readers reuse one, so it and its slices are valid only until the handler returns. */
export class Frame {
  type = 0;
  flags = 0;
  node = 0;
  a = 0;
  b = 0;
  c = 0;
  key = new Slice();
  value = new Slice();

  decode(memory: Memory, at: number): this {
    const words = memory.words;
    const first = words[at];
    this.type = first & 0xff;
    this.flags = (first >> 8) & 0xff;
    this.node = first >>> 16;
    this.a = words[at + 1];
    this.b = words[at + 2];
    this.c = words[at + 3];
    const keyLength = words[at + Header.keyLength];
    this.key.set(memory, at + Header.words, keyLength);
    this.value.set(memory, at + Header.words + wordsFor(keyLength), words[at + Header.valueLength]);
    return this;
  }

  /** A copy that may be kept. */
  clone(): Frame {
    return Object.assign(new Frame(), this, { key: this.key.clone(), value: this.value.clone() });
  }
}

/** Word 0 of a frame. */
export function head(type: number, flags = 0, node = 0): number {
  return type | (flags << 8) | (node << 16);
}
