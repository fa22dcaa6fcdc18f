import { type Slice, unpackBytesAgain } from '../../engine/wire/frame.js';

const COPIED_BYTES_MAX = 192;

/** Shows a slice as an array without making garbage: a short one is copied into an array that is kept for its length. */
export class LentBytes {
  private readonly byLength = new Array<Uint8Array | undefined>(COPIED_BYTES_MAX + 1).fill(undefined);

  /** Lent until the next call. */
  of(slice: Slice): Uint8Array {
    const { length } = slice;
    if (length > COPIED_BYTES_MAX) return slice.view();
    this.byLength[length] ??= new Uint8Array(length);
    const bytes = this.byLength[length];
    unpackBytesAgain(slice.memory, slice.at, length, bytes);
    return bytes;
  }
}
