import { HoldAt, TRUST_WAIT_MS } from '../../../api/replication.js';
import { EMPTY_SLICE, type Frame, head, Memory, Slice } from '../../wire/frame.js';
import type { FrameWriter } from '../../wire/frame-writer.js';
import { expect, Flag, Peer } from '../../wire/peer-frames.js';

const TOKEN_WORDS = HoldAt.number - HoldAt.token;
const token = new Slice().set(Memory.ofWords(TOKEN_WORDS), 0, 4 * TOKEN_WORDS);

/** A client's lock on a replicated record. It belongs to no connection: whoever has the token is its holder. */
export class Hold {
  /** The first word of the token. */
  readonly client: number;
  private readonly secret0: number;
  private readonly secret1: number;
  private readonly secret2: number;
  /** With these, a store that is sent again is answered and not applied (invariant H3). */
  lastWrite = 0;
  wasWriteRefused = false;

  // The rest is the owner's alone.
  renewedAtMs = 0;
  /** The node whose gateway last renewed it, or -1 if that connection may have ended. */
  viaNode = -1;
  /** For whoever looks at the locks: as in `Waiter`, or 0 if the hold was granted elsewhere. */
  session = 0;
  caller = 0;
  sinceMs = 0;

  /** `words[at]` is the start of the token. */
  constructor(
    words: Int32Array,
    at: number,
    readonly leaseMs: number,
  ) {
    this.client = words[at];
    this.secret0 = words[at + 1];
    this.secret1 = words[at + 2];
    this.secret2 = words[at + 3];
  }

  static fromFrame({ a, b, flags, value }: Frame): Hold {
    expect(value.length === token.length && a > 0, 'a malformed hold');
    const hold = new Hold(value.memory.words, value.at, a);
    hold.lastWrite = b;
    hold.wasWriteRefused = (flags & Flag.writeRefused) !== 0;
    return hold;
  }

  /** A client whose connection has ended may be dead, so the wait for it is no longer than its trust (invariant H5). */
  get endsAtMs(): number {
    return this.renewedAtMs + (this.viaNode < 0 ? Math.min(this.leaseMs, TRUST_WAIT_MS) : this.leaseMs);
  }

  /** It takes the same time whichever word differs. */
  hasToken(words: Int32Array, at: number): boolean {
    const first = (words[at] ^ this.client) | (words[at + 1] ^ this.secret0);
    return (first | (words[at + 2] ^ this.secret1) | (words[at + 3] ^ this.secret2)) === 0;
  }

  afterWrite(number: number, wasRefused: boolean): Hold {
    const next = new Hold(this.tokenWords(), 0, this.leaseMs);
    next.renewedAtMs = this.renewedAtMs;
    next.viaNode = this.viaNode;
    next.session = this.session;
    next.caller = this.caller;
    next.sinceMs = this.sinceMs;
    next.lastWrite = number;
    next.wasWriteRefused = wasRefused;
    return next;
  }

  writeTo(link: FrameWriter): void {
    this.tokenWords();
    const first = head(Peer.hold, this.wasWriteRefused ? Flag.writeRefused : 0);
    link.write(first, this.leaseMs, this.lastWrite, 0, EMPTY_SLICE, token);
  }

  private tokenWords(): Int32Array {
    const { words } = token.memory;
    words[0] = this.client;
    words[1] = this.secret0;
    words[2] = this.secret1;
    words[3] = this.secret2;
    return words;
  }
}
