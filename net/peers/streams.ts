import type { Socket } from 'node:net';

/** Resolves with what has arrived once that is `byteCount` or more. The sender must then be waiting for an answer. */
export function readAtLeast(socket: Socket, byteCount: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    let bytes = Buffer.alloc(0);
    const onData = (chunk: Buffer): void => {
      bytes = Buffer.concat([bytes, chunk]);
      if (bytes.length < byteCount) return;
      socket.off('data', onData).off('close', onClose).pause();
      resolve(bytes);
    };
    const onClose = (): void => reject(socket.errored ?? new Error('the connection was closed'));
    socket.on('data', onData).once('close', onClose).resume();
  });
}

/** Every failure also shows as `close`, which is where it is dealt with. */
export function ignoreErrors<T extends Socket>(socket: T): T {
  return socket.on('error', () => {});
}
