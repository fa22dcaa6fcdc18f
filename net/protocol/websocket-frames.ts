import { isUtf8 } from 'node:buffer';

// The framing of RFC 6455, without extensions.

export const enum Opcode {
  continuation = 0,
  text = 1,
  binary = 2,
  close = 8,
  ping = 9,
  pong = 10,
}

export const enum CloseCode {
  goingAway = 1001,
  protocolError = 1002,
  /** Stands for a close frame without a code, and is never sent. */
  none = 1005,
  badText = 1007,
  policyViolation = 1008,
  tooLong = 1009,
}

export const HEADER_BYTES_MAX = 14;
export const CONTROL_BYTES_MAX = 125;
const FINAL = 0x80;
const RESERVED = 0x70;
const MASKED = 0x80;
const MASK_BYTES = 4;
const LENGTH_IN_2_BYTES = 126;
const LENGTH_IN_8_BYTES = 127;
const NO_BYTES = new Uint8Array(0);

/**
 * Writes the header of a final frame at the start of `target`, and returns its length. A mask is all zeros: masks keep
 * a web page's script from forging requests to a proxy, and here would only cost a pass over the bytes.
 */
export function writeHeader(target: Buffer, opcode: Opcode, payloadBytes: number, isMasked: boolean): number {
  let end = 2;
  target[0] = FINAL | opcode;
  if (payloadBytes < LENGTH_IN_2_BYTES) target[1] = payloadBytes;
  else if (payloadBytes <= 0xffff) {
    target[1] = LENGTH_IN_2_BYTES;
    end = target.writeUInt16BE(payloadBytes, 2);
  } else {
    target[1] = LENGTH_IN_8_BYTES;
    end = target.writeUInt32BE(payloadBytes, target.writeUInt32BE(0, 2));
  }
  if (!isMasked) return end;
  target[1] |= MASKED;
  return target.writeInt32BE(0, end);
}

export interface ReaderRules {
  /** A client's frames must be masked, and a server's must not. */
  isMasked: boolean;
  messageBytesMax: number;
  /** The frames in which one message may arrive. */
  framesMax: number;
}

/** All bytes are lent. Nothing follows `onClose` or `onViolation`. */
export interface ReaderHandler {
  /** Text is not checked for being UTF-8, as neither end accepts any. */
  onMessage(message: Uint8Array, isBinary: boolean): void;
  onPing(payload: Uint8Array): void;
  onClose(code: number, reason: string): void;
  onViolation(code: CloseCode, reason: string): void;
}

/** Bytes that arrive in parts. It keeps no memory between one payload and the next. */
class Gathered {
  private bytes: Uint8Array = NO_BYTES;
  length = 0;

  get isInUse(): boolean {
    return this.bytes !== NO_BYTES;
  }

  /** Doubles, so that many small frames do not cost a copy of everything each. */
  expect(byteCount: number, lengthMax: number): void {
    const needed = this.length + byteCount;
    if (needed <= this.bytes.length) return;
    const larger = Buffer.allocUnsafeSlow(Math.min(Math.max(needed, 2 * this.bytes.length), lengthMax));
    larger.set(this.bytes.subarray(0, this.length));
    this.bytes = larger;
  }

  add(part: Uint8Array): void {
    this.bytes.set(part, this.length);
    this.length += part.length;
  }

  take(): Uint8Array {
    const whole = new Uint8Array(this.bytes.buffer, this.bytes.byteOffset, this.length);
    this.bytes = NO_BYTES;
    this.length = 0;
    return whole;
  }
}

function headerBytesOf(secondByte: number): number {
  const length = secondByte & ~MASKED;
  const lengthBytes = length < LENGTH_IN_2_BYTES ? 0 : length === LENGTH_IN_2_BYTES ? 2 : 8;
  return 2 + lengthBytes + (secondByte & MASKED ? MASK_BYTES : 0);
}

function maySend(code: number): boolean {
  return (code >= 1000 && code <= 1003) || (code >= 1007 && code <= 1014) || (code >= 3000 && code <= 4999);
}

/** Turns a stream into messages. One that lies whole in a chunk is passed on where it is, without a copy. */
export class WebSocketReader {
  /** A header that the end of a chunk has cut. */
  private readonly header = new Uint8Array(HEADER_BYTES_MAX);
  private headerBytes = 0;
  private opcode: Opcode = Opcode.continuation;
  private isFinal = false;
  /** Turned so that its highest byte is for the next byte of the payload. */
  private mask = 0;
  /** Of the frame's payload, or -1 between frames. */
  private dueBytes = -1;
  private isBinary = false;
  /** Of the message that is under way, or 0. */
  private frameCount = 0;
  private readonly message = new Gathered();
  private readonly control = new Gathered();
  private isStopped = false;

  constructor(
    private readonly rules: ReaderRules,
    private readonly handler: ReaderHandler,
  ) {}

  /** Reads the first `end` bytes, and may change them. */
  read(chunk: Uint8Array, end: number): void {
    let at = 0;
    while (at < end && !this.isStopped) {
      if (this.dueBytes < 0) at = this.readHeader(chunk, at, end);
      if (this.dueBytes >= 0 && !this.isStopped) at = this.readPayload(chunk, at, end);
    }
  }

  /** Ignores all that follows, even in the chunk that is being read. */
  stop(): void {
    this.isStopped = true;
    this.message.take();
  }

  private readHeader(chunk: Uint8Array, start: number, end: number): number {
    if (this.headerBytes === 0 && end - start >= HEADER_BYTES_MAX) return this.beginFrame(chunk, start);
    const { header } = this;
    let at = start;
    while (at < end) {
      header[this.headerBytes++] = chunk[at++];
      if (this.headerBytes < 2 || this.headerBytes < headerBytesOf(header[1])) continue;
      this.headerBytes = 0;
      this.beginFrame(header, 0);
      break;
    }
    return at;
  }

  /** Takes a whole header, and returns where it ends. */
  private beginFrame(bytes: Uint8Array, start: number): number {
    const first = bytes[start];
    const isMasked = (bytes[start + 1] & MASKED) !== 0;
    const end = start + headerBytesOf(bytes[start + 1]);
    const maskAt = isMasked ? end - MASK_BYTES : end;
    const shortLength = bytes[start + 1] & ~MASKED;
    let length = shortLength < LENGTH_IN_2_BYTES ? shortLength : 0;
    for (let at = start + 2; at < maskAt; at++) length = length * 256 + bytes[at];
    this.mask = 0;
    for (let at = maskAt; at < end; at++) this.mask = (this.mask << 8) | bytes[at];
    this.opcode = first & 0x0f;
    this.isFinal = (first & FINAL) !== 0;

    const problem = this.problemWith(first, isMasked, shortLength);
    if (problem !== undefined) this.refuse(CloseCode.protocolError, problem);
    else if (this.opcode >= Opcode.close) this.dueBytes = length;
    else if (this.message.length + length > this.rules.messageBytesMax)
      this.refuse(CloseCode.tooLong, 'a message that is too long');
    else if (++this.frameCount > this.rules.framesMax)
      this.refuse(CloseCode.policyViolation, 'a message in too many frames');
    else {
      if (this.frameCount === 1) this.isBinary = this.opcode === Opcode.binary;
      this.dueBytes = length;
    }
    return end;
  }

  private problemWith(first: number, isMasked: boolean, shortLength: number): string | undefined {
    if (first & RESERVED) return 'a frame with reserved bits';
    if (isMasked !== this.rules.isMasked) return isMasked ? 'a masked frame' : 'a frame without a mask';
    switch (this.opcode) {
      case Opcode.binary:
      case Opcode.text:
        return this.frameCount === 0 ? undefined : 'a message within a message';
      case Opcode.continuation:
        return this.frameCount > 0 ? undefined : 'a continuation of no message';
      case Opcode.close:
      case Opcode.ping:
      case Opcode.pong:
        return this.isFinal && shortLength <= CONTROL_BYTES_MAX ? undefined : 'a control frame that is long or split';
      default:
        return 'a frame of an unknown kind';
    }
  }

  private readPayload(chunk: Uint8Array, start: number, end: number): number {
    const byteCount = Math.min(this.dueBytes, end - start);
    let payload = chunk.subarray(start, start + byteCount);
    if (this.mask !== 0) this.unmask(payload);
    const isControl = this.opcode >= Opcode.close;
    const gathered = isControl ? this.control : this.message;
    const isLast = this.isFinal && byteCount === this.dueBytes;
    if (!isLast || gathered.isInUse) {
      gathered.expect(this.dueBytes, isControl ? CONTROL_BYTES_MAX : this.rules.messageBytesMax);
      gathered.add(payload);
      if (isLast) payload = gathered.take();
    }
    this.dueBytes = byteCount === this.dueBytes ? -1 : this.dueBytes - byteCount;
    if (isLast) this.deliver(payload);
    return start + byteCount;
  }

  private unmask(bytes: Uint8Array): void {
    let { mask } = this;
    for (let at = 0; at < bytes.length; at++) {
      mask = (mask << 8) | (mask >>> 24);
      bytes[at] ^= mask;
    }
    this.mask = mask;
  }

  private deliver(payload: Uint8Array): void {
    if (this.opcode < Opcode.close) {
      this.frameCount = 0;
      this.handler.onMessage(payload, this.isBinary);
    } else if (this.opcode === Opcode.ping) this.handler.onPing(payload);
    else if (this.opcode === Opcode.close) this.deliverClose(payload);
  }

  private deliverClose(payload: Uint8Array): void {
    const code = payload.length < 2 ? CloseCode.none : (payload[0] << 8) | payload[1];
    const reason = payload.subarray(2);
    if (payload.length > 0 && !maySend(code)) return this.refuse(CloseCode.protocolError, 'a bad close code');
    if (!isUtf8(reason)) return this.refuse(CloseCode.badText, 'a close reason that is not UTF-8');
    this.stop();
    this.handler.onClose(code, Buffer.from(reason).toString());
  }

  private refuse(code: CloseCode, reason: string): void {
    this.stop();
    this.handler.onViolation(code, reason);
  }
}
