import { wordsFor } from '../wire/frame.js';
import { Block } from './layout.js';

// Block sizes rise in steps of 2 words up to 32, and then in eight steps for each doubling.

export const BLOCK_WORDS_MIN = 4;
export const SIZE_CLASSES = 224;
/** Threads keep a spare block for each class below this, which covers values up to 64 KiB. */
export const SPARE_CLASSES = 90;

/** The largest class that a block of this size can serve. */
export function classOf(blockWords: number): number {
  if (blockWords <= 32) return blockWords >> 1;
  const power = 31 - Math.clz32(blockWords);
  return 16 + (power - 5) * 8 + ((blockWords >> (power - 3)) & 7);
}

export function wordsOfClass(sizeClass: number): number {
  if (sizeClass <= 16) return sizeClass << 1;
  return (8 + (sizeClass & 7)) << (sizeClass >> 3);
}

/** The smallest class that holds this many bytes. */
export function classFor(byteLength: number): number {
  const needed = Math.max(BLOCK_WORDS_MIN, Block.bytes + wordsFor(byteLength));
  const sizeClass = classOf(needed);
  return wordsOfClass(sizeClass) < needed ? sizeClass + 1 : sizeClass;
}
