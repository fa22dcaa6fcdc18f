import { Socket, type SocketConstructorOpts } from 'node:net';
import { FrameBuffer } from '../../engine/wire/frame-writer.js';
import { sendFrames } from '../peers/frame-socket.js';
import { ignoreErrors } from '../peers/streams.js';
import { unixPeerOf } from '../unix-peer.js';
import { At, HEADER_BYTES, MAGIC, Op, PACKET_BYTES_MAX } from './protocol.js';

/** A client that lets this much pile up is dropped. A traversal of a large database must fit. */
const UNREAD_BYTES_MAX = 256 * 1024 * 1024;

const readBuffer = Buffer.allocUnsafeSlow(256 * 1024);

export interface ClientHandlers {
  /** What goes into the header of each packet sent. */
  readonly pnn: number;
  readonly generation: number;
  /** The packet is lent for the call. Throws a RangeError if it is malformed. */
  onPacket(client: ClientSocket, packet: Buffer): void;
  /** After the packets of one read. */
  onRead(packetCount: number): void;
  onOutput(client: ClientSocket): void;
  onClose(client: ClientSocket, complaint: string | undefined): void;
}

/** One connection to the daemon's socket. It never stops reading, since its client may hold a lock while it writes. */
export class ClientSocket {
  readonly pid: number;
  /** How often it has registered each service id. */
  readonly services = new Map<bigint, number>();
  /** Messages to broadcast when it closes. */
  readonly farewells = new Map<bigint, Buffer>();
  /** It has said that it serves an SMB connection. */
  servesSmbClient = false;
  openCalls = 0;
  isOpen = true;
  private readonly socket: Socket;
  private readonly output = new FrameBuffer();
  private fragments: Buffer[] = [];
  private fragmentBytes = 0;
  private bytesNeeded = 0;

  constructor(
    private readonly descriptor: number,
    private readonly handlers: ClientHandlers,
  ) {
    this.pid = unixPeerOf(descriptor).pid;
    const onread = {
      buffer: readBuffer,
      callback: (byteCount: number) => {
        this.receive(readBuffer.subarray(0, byteCount));
        return true;
      },
    };
    this.socket = ignoreErrors(
      new Socket({ fd: descriptor, readable: true, writable: true, onread } as SocketConstructorOpts),
    );
    this.socket.once('close', () => this.close());
    this.output.onFirstFrame = () => handlers.onOutput(this);
  }

  private receive(bytes: Buffer): void {
    if (this.fragmentBytes > 0) {
      this.fragments.push(Buffer.from(bytes));
      this.fragmentBytes += bytes.length;
      if (this.fragmentBytes < this.bytesNeeded) return;
      bytes = Buffer.concat(this.fragments);
      this.fragments = [];
      this.fragmentBytes = 0;
    }
    let count = 0;
    for (let at = 0; at < bytes.length && this.isOpen; at += this.bytesNeeded) {
      count++;
      const hasHeader = bytes.length - at >= HEADER_BYTES;
      this.bytesNeeded = hasHeader ? bytes.readUInt32LE(at) : HEADER_BYTES;
      if (
        hasHeader &&
        (this.bytesNeeded < HEADER_BYTES ||
          this.bytesNeeded > PACKET_BYTES_MAX ||
          bytes.readUInt32LE(at + At.magic) !== MAGIC)
      ) {
        this.close(`a packet with a wrong header, of ${this.bytesNeeded} bytes`);
      } else if (at + this.bytesNeeded > bytes.length) {
        this.fragments = [Buffer.from(bytes.subarray(at))];
        this.fragmentBytes = bytes.length - at;
      } else {
        this.handle(bytes.subarray(at, at + this.bytesNeeded));
      }
    }
    this.handlers.onRead(count);
  }

  private handle(packet: Buffer): void {
    try {
      this.handlers.onPacket(this, packet);
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      this.close(`a malformed packet: ${error.message}`);
    }
  }

  /** The packet's length is a multiple of 8. */
  send(packet: Buffer): void {
    if (!this.isOpen) return;
    const at = this.output.claim(packet.length / 4);
    const { bytes, words } = this.output.memory;
    bytes.set(packet, at * 4);
    words[at + At.generation / 4] = this.handlers.generation;
    words[at + At.from / 4] = this.handlers.pnn;
  }

  /** The usual answer to a call, which has no data. */
  sendEmptyCallReply(id: number): void {
    if (!this.isOpen) return;
    const at = this.output.claim(10);
    const { words } = this.output.memory;
    words[at] = 40;
    words[at + 1] = MAGIC;
    words[at + 2] = 1;
    words[at + 3] = this.handlers.generation;
    words[at + 4] = Op.callReply;
    words[at + 5] = 0;
    words[at + 6] = this.handlers.pnn;
    words[at + 7] = id;
    words[at + 8] = 0;
    words[at + 9] = 0;
  }

  flush(): void {
    if (!this.isOpen || this.output.wordCount === 0) return;
    sendFrames(this.socket, this.descriptor, this.output, () => {});
    if (this.socket.writableLength > UNREAD_BYTES_MAX) this.close('more unread output than a client may have');
  }

  close(complaint?: string): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.socket.destroy();
    this.handlers.onClose(this, complaint);
  }
}
