import { writeSync, writevSync } from 'node:fs';
import { Socket, type SocketConstructorOpts } from 'node:net';
import {
  CloseCode,
  CONTROL_BYTES_MAX,
  HEADER_BYTES_MAX,
  Opcode,
  type ReaderHandler,
  type ReaderRules,
  WebSocketReader,
  writeHeader,
} from './websocket-frames.js';

const CHUNK_BYTES = 64 * 1024;
/** Up to this size, a copy behind the header costs less than a write of two parts. */
const JOINED_BYTES_MAX = 32 * 1024;

// All the connections of a thread share these, since each is done with them before it returns.
const readBuffer = new Uint8Array(CHUNK_BYTES);
const writeBuffer = Buffer.allocUnsafeSlow(HEADER_BYTES_MAX + JOINED_BYTES_MAX);

export interface WebSocketRules extends ReaderRules {
  /** How long the closing handshake may take. */
  goodbyeMsMax: number;
  /** How many pings are answered while earlier output still waits. */
  queuedPongsMax: number;
}

export interface WebSocketHandler {
  /** The bytes are lent. */
  receive(message: Uint8Array, isBinary: boolean): void;
  /** A pong has been sent or queued. */
  pinged?(): void;
  /** Called once, with the reason in the other end's close frame, or what was wrong with its frames, or ''. */
  closed(reason: string): void;
}

interface WithHandle {
  _handle: { fd?: number } | null;
}

/**
 * Either end of a WebSocket, after the HTTP upgrade. Without TLS, a message costs one system call each way and passes
 * through no stream. With TLS, and whenever the kernel's buffer is full, it goes through the `Socket`.
 */
export class WebSocketConnection implements ReaderHandler {
  /** Without TLS this is a new object, and the one that was upgraded is destroyed. */
  readonly socket: Socket;
  /** The writes that wait in the socket's queue. */
  queuedCount = 0;
  private queuedPongCount = 0;
  /** For direct writes, or -1. */
  private readonly descriptor: number = -1;
  private readonly reader: WebSocketReader;
  private handler: WebSocketHandler | undefined = undefined;
  /** What came with the upgrade. */
  private firstBytes: Buffer | undefined;
  /** Set once the close frame has been sent. */
  private goodbyeTimer: NodeJS.Timeout | undefined = undefined;

  constructor(
    upgraded: Socket,
    firstBytes: Buffer,
    private readonly rules: WebSocketRules,
  ) {
    this.reader = new WebSocketReader(rules, this);
    this.firstBytes = Buffer.concat(upgraded.readableLength > 0 ? [firstBytes, upgraded.read()] : [firstBytes]);
    upgraded.on('error', () => upgraded.destroy());
    upgraded.setTimeout(0).setNoDelay(true);
    const descriptor = (upgraded as unknown as WithHandle)._handle?.fd ?? -1;
    if ('encrypted' in upgraded || descriptor < 0 || upgraded.writableLength > 0) {
      this.socket = upgraded.pause().on('data', (chunk: Buffer) => this.reader.read(chunk, chunk.length));
    } else {
      this.descriptor = descriptor;
      this.socket = readingInPlace(upgraded, (byteCount) => this.reader.read(readBuffer, byteCount)).pause();
      // Every failure also shows as `close`.
      this.socket.on('error', () => undefined);
    }
    this.socket.on('end', () => this.hangUp(''));
    this.socket.on('close', () => {
      clearTimeout(this.goodbyeTimer);
      this.finish('');
    });
  }

  /** Nothing is delivered before this has returned. */
  listen(handler: WebSocketHandler): void {
    this.handler = handler;
    process.nextTick(() => {
      const { firstBytes, socket } = this;
      this.firstBytes = undefined;
      socket.resume();
      if (firstBytes !== undefined) this.reader.read(firstBytes, firstBytes.length);
      if (socket.destroyed) this.finish('');
    });
  }

  /** The bytes are lent. */
  send(message: Uint8Array): void {
    this.sendFrame(Opcode.binary, message);
  }

  /** Begins the closing handshake. Messages arrive until the other end has answered. */
  close(code: number = CloseCode.none, reason = ''): void {
    if (this.goodbyeTimer !== undefined || this.socket.destroyed) return;
    const payload = Buffer.alloc(CONTROL_BYTES_MAX);
    const length = code === CloseCode.none ? 0 : payload.writeUInt16BE(code) + payload.write(reason, 2);
    this.sendFrame(Opcode.close, payload.subarray(0, length));
    this.goodbyeTimer = setTimeout(() => this.socket.destroy(), this.rules.goodbyeMsMax).unref();
  }

  /** Drops the connection and whatever is unsent. The handler hears only `closed`, later. */
  destroy(): void {
    this.reader.stop();
    this.socket.destroy();
  }

  onMessage(message: Uint8Array, isBinary: boolean): void {
    this.handler?.receive(message, isBinary);
  }

  onPing(payload: Uint8Array): void {
    this.queuedPongCount = this.queuedCount === 0 ? 0 : this.queuedPongCount + 1;
    if (this.queuedPongCount > this.rules.queuedPongsMax) return;
    this.sendFrame(Opcode.pong, payload);
    this.handler?.pinged?.();
  }

  onClose(code: number, reason: string): void {
    this.close(code, reason);
    this.hangUp(reason);
  }

  onViolation(code: CloseCode, reason: string): void {
    this.close(code, reason);
    this.hangUp(`it sent ${reason}`);
  }

  /** Nothing counts the output of a connection that has ended, so only a last frame or two may still wait. */
  private hangUp(reason: string): void {
    const { socket } = this;
    this.finish(reason);
    if (socket.destroyed || socket.writableEnded) return;
    if (socket.writableLength > JOINED_BYTES_MAX) return this.destroy();
    socket.end();
    this.goodbyeTimer ??= setTimeout(() => socket.destroy(), this.rules.goodbyeMsMax).unref();
  }

  private finish(reason: string): void {
    const { handler } = this;
    // `listen` comes back to this once it has read what came with the upgrade.
    if (this.firstBytes !== undefined) return;
    this.handler = undefined;
    this.reader.stop();
    handler?.closed(reason);
  }

  private sendFrame(opcode: Opcode, payload: Uint8Array): void {
    const { socket } = this;
    // The descriptor of a destroyed socket may be another connection's by now.
    if (this.goodbyeTimer !== undefined || !socket.writable) return;
    const headerBytes = writeHeader(writeBuffer, opcode, payload.length, !this.rules.isMasked);
    const byteCount = headerBytes + payload.length;
    const sentBytes = this.descriptor >= 0 && this.queuedCount === 0 ? this.writeNow(headerBytes, payload) : 0;
    if (sentBytes === byteCount) return;
    // A pooled copy that has to wait would keep its whole pool alive.
    const restBytes = byteCount - sentBytes;
    const rest = this.queuedCount === 0 ? Buffer.allocUnsafe(restBytes) : Buffer.allocUnsafeSlow(restBytes);
    const payloadAt = sentBytes < headerBytes ? writeBuffer.copy(rest, 0, sentBytes, headerBytes) : 0;
    rest.set(payload.subarray(Math.max(0, sentBytes - headerBytes)), payloadAt);
    this.queuedCount++;
    socket.write(rest, this.onWritten);
  }

  /** Returns how many bytes the kernel took. */
  private writeNow(headerBytes: number, payload: Uint8Array): number {
    try {
      if (payload.length > JOINED_BYTES_MAX)
        return writevSync(this.descriptor, [writeBuffer.subarray(0, headerBytes), payload]);
      writeBuffer.set(payload, headerBytes);
      return writeSync(this.descriptor, writeBuffer, 0, headerBytes + payload.length);
    } catch {
      // The socket is full or broken. Its own write waits, or fails in the usual way.
      return 0;
    }
  }

  private readonly onWritten = (): void => {
    this.queuedCount--;
  };
}

/**
 * Only a new `Socket` can be given a buffer to read into, so the connection's handle moves to one, as it does in
 * `net.Server`. A duplicate of the descriptor would do too, but takes a native module.
 */
function readingInPlace(old: Socket, onRead: (byteCount: number) => void): Socket {
  const owner = old as unknown as WithHandle;
  const handle = owner._handle;
  owner._handle = null;
  old.destroy();
  const onread = { buffer: readBuffer, callback: onRead };
  return new Socket({ handle, onread, allowHalfOpen: true } as SocketConstructorOpts);
}
