import {
  copyWords,
  type Frame,
  frameWords,
  head,
  Header,
  Memory,
  NO_MEMORY,
  NO_VALUE,
  packBytes,
  type Slice,
  wordsFor,
} from './frame.js';

/** Encodes frames in place, wherever a subclass finds room for them. `first` comes from `head()`. */
export abstract class FrameWriter {
  /** Where the last `claim` found room. */
  protected target: Memory = NO_MEMORY;

  /** Makes room, sets `target`, and returns the index of the first word in it. */
  protected abstract claim(wordCount: number): number;

  write(first: number, a: number, b: number, c: number, key: Slice, value: Slice): void {
    const keyWords = wordsFor(key.length);
    const at = this.begin(first, a, b, c, key.length, value.length);
    copyWords(key.memory.words, key.at, this.target.words, at, keyWords);
    copyWords(value.memory.words, value.at, this.target.words, at + keyWords, wordsFor(value.length));
  }

  /** As `write`, from a caller's own arrays. */
  writeBytes(first: number, a: number, b: number, c: number, key?: Uint8Array, value?: Uint8Array): void {
    const keyLength = key === undefined ? 0 : key.length;
    const at = this.begin(first, a, b, c, keyLength, value === undefined ? NO_VALUE : value.length);
    if (key !== undefined) packBytes(key, keyLength, this.target, at);
    if (value !== undefined) packBytes(value, value.length, this.target, at + wordsFor(keyLength));
  }

  /** As `write`, with the first `valueLength` bytes of a caller's array as the value. */
  writeValue(first: number, a: number, b: number, c: number, key: Slice, value: Uint8Array, valueLength: number): void {
    const keyWords = wordsFor(key.length);
    const at = this.begin(first, a, b, c, key.length, valueLength);
    copyWords(key.memory.words, key.at, this.target.words, at, keyWords);
    if (valueLength > 0) packBytes(value, valueLength, this.target, at + keyWords);
  }

  writeFrame(frame: Frame): void {
    this.write(head(frame.type, frame.flags, frame.node), frame.a, frame.b, frame.c, frame.key, frame.value);
  }

  private begin(first: number, a: number, b: number, c: number, keyLength: number, valueLength: number): number {
    const at = this.claim(frameWords(keyLength, valueLength));
    const words = this.target.words;
    words[at] = first;
    words[at + 1] = a;
    words[at + 2] = b;
    words[at + 3] = c;
    words[at + Header.keyLength] = keyLength;
    words[at + Header.valueLength] = valueLength;
    return at + Header.words;
  }
}

/** A buffer that has grown past this is given back once it is empty. */
const KEPT_WORDS_MAX = 64 * 1024;
const FIRST_WORDS = 256;

/** Frames that wait to be sent together. */
export class FrameBuffer extends FrameWriter {
  /** The frames fill this many words from the start of `memory`. */
  wordCount = 0;
  /** Called before the first frame enters an empty buffer: the moment to plan a flush. */
  onFirstFrame: (() => void) | undefined = undefined;

  get memory(): Memory {
    return this.target;
  }

  /** The frames so far. The bytes are overwritten by the first frame after `clear`. */
  view(): Uint8Array {
    return this.target.bytes.subarray(0, this.wordCount * 4);
  }

  clear(): void {
    this.wordCount = 0;
    if (this.target.words.length > KEPT_WORDS_MAX) this.target = NO_MEMORY;
  }

  /** Empties the buffer and hands its memory to the caller, for a write that ends later. */
  take(): Uint8Array {
    const bytes = this.view();
    this.wordCount = 0;
    this.target = NO_MEMORY;
    return bytes;
  }

  /** Exchanges contents with another buffer, so that this one can be filled while its old frames are read. */
  swap(other: FrameBuffer): void {
    const { target, wordCount } = this;
    this.target = other.target;
    this.wordCount = other.wordCount;
    other.target = target;
    other.wordCount = wordCount;
  }

  claim(wordCount: number): number {
    const at = this.wordCount;
    if (at === 0) this.onFirstFrame?.();
    if (at + wordCount > this.target.words.length) {
      const grown = Memory.ofWords(Math.max(FIRST_WORDS, at + wordCount, at * 2));
      copyWords(this.target.words, 0, grown.words, 0, at);
      this.target = grown;
    }
    this.wordCount = at + wordCount;
    return at;
  }
}
