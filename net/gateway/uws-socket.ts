import type * as Uws from '@trufflesuite/uws-js-unofficial';
import { QUEUED_OVERHEAD_BYTES } from './limits.js';
import type { ClientSocket } from './transport.js';

const FRAGMENT_BYTES = 32 * 1024;
const SENT = 1;

interface Queued {
  bytes: Uint8Array;
  /** Whether a fragment of its message has left. */
  isBegun: boolean;
  next: Queued | undefined;
}

/**
 * uWebSockets.js never gives back the memory of a socket's queue, so each client would keep the room of its longest
 * message. It is therefore given one fragment at a time, and the rest waits here.
 */
export class UwsSocket implements ClientSocket {
  private first: Queued | undefined = undefined;
  private last: Queued | undefined = undefined;
  private queuedBytes = 0;
  /** Whether the library may hold something that the kernel has not taken. */
  private isBehind = false;

  constructor(private readonly socket: Uws.WebSocket<unknown>) {}

  get remoteAddress(): string {
    return Buffer.from(this.socket.getRemoteAddressAsText()).toString();
  }

  send(message: Uint8Array): void {
    if (this.isBehind) this.drain();
    const sentBytes = this.isBehind ? 0 : this.write(message, false);
    if (sentBytes === message.length) return;
    const queued = { bytes: new Uint8Array(message.subarray(sentBytes)), isBegun: sentBytes > 0, next: undefined };
    if (this.last === undefined) this.first = queued;
    else this.last.next = queued;
    this.last = queued;
    this.queuedBytes += QUEUED_OVERHEAD_BYTES + queued.bytes.length;
  }

  drain(): void {
    this.isBehind = this.socket.getBufferedAmount() > 0;
    for (let queued = this.first; queued !== undefined && !this.isBehind; queued = this.first) {
      queued.bytes = queued.bytes.subarray(this.write(queued.bytes, queued.isBegun));
      queued.isBegun = true;
      if (queued.bytes.length > 0) return;
      // A message takes its memory until the last of it has left.
      this.queuedBytes -= QUEUED_OVERHEAD_BYTES + queued.bytes.buffer.byteLength;
      this.first = queued.next;
      if (this.first === undefined) this.last = undefined;
    }
  }

  unsentBytes(): number {
    return this.queuedBytes + this.socket.getBufferedAmount();
  }

  close(code: number, reason: string): void {
    const isStuck = this.unsentBytes() > 0;
    this.first = undefined;
    this.last = undefined;
    if (isStuck) this.socket.close();
    else this.socket.end(code, reason);
  }

  /** Returns how many of the bytes it sent, which is all of them unless the socket falls behind. */
  private write(bytes: Uint8Array, isBegun: boolean): number {
    const { socket } = this;
    if (!isBegun && bytes.length <= FRAGMENT_BYTES) {
      this.isBehind = socket.send(bytes, true) !== SENT && socket.getBufferedAmount() > 0;
      return bytes.length;
    }
    let at = 0;
    while (at < bytes.length && !this.isBehind) {
      const fragment = bytes.subarray(at, at + FRAGMENT_BYTES);
      if (at === 0 && !isBegun) socket.sendFirstFragment(fragment, true);
      else if (at + fragment.length < bytes.length) socket.sendFragment(fragment);
      else socket.sendLastFragment(fragment);
      at += fragment.length;
      this.isBehind = socket.getBufferedAmount() > 0;
    }
    return at;
  }
}
