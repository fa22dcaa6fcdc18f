import { copyWords, Memory, NO_MEMORY, Slice, wordsFor } from './frame.js';

const SLAB_WORDS = 2048;
const SHARED_BYTES_MAX = 512;

let slab = NO_MEMORY;
let usedWords = 0;

/** As `Slice.clone`, for a copy that is soon dropped. Short ones share a buffer, which is slow to allocate. */
export function briefClone(slice: Slice): Slice {
  const { length } = slice;
  if (length < 0 || length > SHARED_BYTES_MAX) return slice.clone();
  const count = wordsFor(length);
  if (usedWords + count > slab.words.length) {
    slab = Memory.ofWords(SLAB_WORDS);
    usedWords = 0;
  }
  copyWords(slice.memory.words, slice.at, slab.words, usedWords, count);
  usedWords += count;
  return new Slice().set(slab, usedWords - count, length);
}
