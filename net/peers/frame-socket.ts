import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';
import type { FrameBuffer } from '../../engine/wire/frame-writer.js';

const CONGESTED_BYTES = 1024 * 1024;
/** Up to this size, an unsent rest is copied, and the buffer stays with its owner. */
const COPIED_BYTES_MAX = 64 * 1024;

/**
 * Sends a buffer's frames and empties it. With the descriptor of a plain socket, that is one system call and no copy.
 * Returns whether the socket is congested; `onSent` is called when bytes that had to wait have gone.
 */
export function sendFrames(socket: Socket, descriptor: number, frames: FrameBuffer, onSent: () => void): boolean {
  const byteCount = frames.wordCount * 4;
  let sent = 0;
  if (descriptor >= 0 && socket.writableLength === 0 && !socket.destroyed) {
    try {
      sent = writeSync(descriptor, frames.memory.bytes, 0, byteCount);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') socket.destroy(error as Error);
    }
  }
  if (sent < byteCount && !socket.destroyed) {
    const rest = byteCount - sent <= COPIED_BYTES_MAX ? frames.view().slice(sent) : frames.take().subarray(sent);
    socket.write(rest, onSent);
  }
  frames.clear();
  return isCongested(socket);
}

export function isCongested(socket: Socket): boolean {
  return socket.writableLength > CONGESTED_BYTES;
}
