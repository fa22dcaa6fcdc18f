import { MalformedFrameError } from '../../engine/wire/frame.js';
import type { Budget, Hoarder } from './limits.js';
import { MESSAGE_BYTES_MAX, FRAGMENT_BYTES } from '../protocol/frames.js';

/** Puts a client's long message together. */
export class Fragments implements Hoarder {
  private fragments: Uint8Array[] = [];

  constructor(
    private readonly budget: Budget,
    readonly evict: () => void,
  ) {}

  /** Returns the whole message, if this fragment ends it. */
  add(fragment: Uint8Array): Uint8Array | undefined {
    const { fragments } = this;
    if (fragment.length < FRAGMENT_BYTES) {
      if (fragments.length === 0) return fragment;
      this.clear();
      return Buffer.concat([...fragments, fragment]);
    }
    const bytes = (fragments.length + 1) * FRAGMENT_BYTES;
    if (bytes > MESSAGE_BYTES_MAX) throw new MalformedFrameError('a message that is too long');
    fragments.push(new Uint8Array(fragment));
    this.budget.set(this, bytes);
    return undefined;
  }

  clear(): void {
    this.fragments = [];
    this.budget.set(this, 0);
  }

  recount(): void {}
}
