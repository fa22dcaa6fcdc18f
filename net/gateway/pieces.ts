import { MalformedFrameError } from '../../engine/wire/frame.js';
import type { Budget, Hoarder } from './limits.js';
import { MESSAGE_BYTES_MAX, PIECE_BYTES } from './protocol.js';

/** Puts a client's long message together. */
export class Pieces implements Hoarder {
  private pieces: Uint8Array[] = [];

  constructor(
    private readonly budget: Budget,
    readonly evict: () => void,
  ) {}

  /** Returns the whole message, if this piece ends it. */
  add(piece: Uint8Array): Uint8Array | undefined {
    const { pieces } = this;
    if (piece.length < PIECE_BYTES) {
      if (pieces.length === 0) return piece;
      this.clear();
      return Buffer.concat([...pieces, piece]);
    }
    const bytes = (pieces.length + 1) * PIECE_BYTES;
    if (bytes > MESSAGE_BYTES_MAX) throw new MalformedFrameError('a message that is too long');
    pieces.push(new Uint8Array(piece));
    this.budget.set(this, bytes);
    return undefined;
  }

  clear(): void {
    this.pieces = [];
    this.budget.set(this, 0);
  }

  recount(): void {}
}
