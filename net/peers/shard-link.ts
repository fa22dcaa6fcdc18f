import { type OnReadOpts, Socket, type SocketConstructorOpts } from 'node:net';
import { Peer } from '../../engine/wire/peer-frames.js';
import type { Link } from '../../engine/records/routes.js';
import { EMPTY_SLICE, type Frame, head, MalformedFrameError, Memory, NO_SLICE } from '../../engine/wire/frame.js';
import { FrameReader } from '../../engine/wire/frame-reader.js';
import { descriptorOf } from '../libc.js';
import { dial, isLocalFailure } from './dial.js';
import { encryptAsDialler, encryptAsListener, isWrongKey } from './encryption.js';
import { isCongested, sendFrames } from './frame-socket.js';
import type { LinkSettings } from './hello.js';
import { encodeWelcome, WELCOME_BYTES } from './preamble.js';
import { Strangers } from './strangers.js';
import { ignoreErrors, readAtLeast } from './streams.js';

/** One buffer serves all of a thread's links, since each read is handled before the next. */
const readBuffer = Memory.ofWords(64 * 1024);

/** Connections that claim to be this link, and have yet to show that they know the secret. */
const CLAIMANTS_MAX = 8;
const REDIAL_MS = 100;
const HANG_UPS_MAX = 10;

export interface ShardLinkHandlers {
  onFrame(frame: Frame, from: Link): void;
  /** Frames have arrived, or there is room to send more. */
  onActivity(): void;
  /** `isLocal`: the cause lies on this host, so the peer is not to blame. */
  onBroken(link: Link, reason: string, isLocal: boolean): void;
}

/** The connection under one link. It delivers all of the link's frames in order, or reports that it broke. */
export class ShardLink {
  private socket: Socket | undefined = undefined;
  private descriptor = -1;
  private dialled: Socket | undefined = undefined;
  private readonly claimants = new Strangers(CLAIMANTS_MAX);
  private redial: NodeJS.Timeout | undefined = undefined;
  private hangUpCount = 0;
  /** Why the last attempt did not get as far as the peer. */
  private localTrouble: string | undefined = undefined;
  private ended = false;
  private silentChecks = 0;
  private readonly reader: FrameReader;

  constructor(
    readonly link: Link,
    private readonly settings: LinkSettings,
    private readonly handlers: ShardLinkHandlers,
  ) {
    this.reader = new FrameReader((frame) => handlers.onFrame(frame, link));
  }

  /** No frame is sent before the link is open, so an attempt that fails can be repeated. */
  dial(address: string, preamble: Buffer, keyIndex = 0): void {
    const { peerKeys, localAddress } = this.settings;
    const peerKey = peerKeys.at(keyIndex) ?? peerKeys.at(0);
    let welcomeBytesDue = WELCOME_BYTES;
    const onBytes = (byteCount: number): void => {
      const skipped = Math.min(welcomeBytesDue, byteCount);
      welcomeBytesDue -= skipped;
      if (skipped > 0 && welcomeBytesDue === 0) this.open(socket, descriptorOf(socket));
      this.receive(skipped, byteCount);
    };
    const socket = dial(address, localAddress, peerKey === undefined ? readInPlace(onBytes) : undefined);
    this.dialled = socket;
    const onFailure = (error: NodeJS.ErrnoException): void => {
      if (this.ended || this.socket !== undefined) return;
      socket.destroy();
      if (isWrongKey(error) && keyIndex + 1 < peerKeys.length) this.dial(address, preamble, keyIndex + 1);
      else this.dialAgain(address, preamble, error);
    };
    socket.once('connect', () => {
      this.localTrouble = undefined;
    });
    socket.write(preamble);
    if (peerKey === undefined) {
      socket.once('close', () => onFailure(socket.errored ?? new Error('it was closed')));
      return;
    }
    readAtLeast(socket, WELCOME_BYTES)
      .then(() => encryptAsDialler(socket, peerKey, preamble))
      .then((secure) => this.openEncrypted(secure), onFailure);
  }

  /** A local cause is borne until the link counts as silent. A peer that is short of descriptors hangs up. */
  private dialAgain(address: string, preamble: Buffer, error: NodeJS.ErrnoException): void {
    this.localTrouble = isLocalFailure(error) ? error.message : undefined;
    const isFinal = error.code === 'ECONNREFUSED' || isWrongKey(error);
    if (this.localTrouble === undefined && (isFinal || ++this.hangUpCount > HANG_UPS_MAX)) this.fail(error.message);
    else this.redial = setTimeout(() => this.dial(address, preamble), REDIAL_MS);
  }

  /** Takes over a connection that the coordinator has accepted. */
  adopt(descriptor: number, preamble: Uint8Array): void {
    const { peerKeys } = this.settings;
    const isEncrypted = peerKeys.length > 0;
    const onread = isEncrypted ? undefined : readInPlace((byteCount) => this.receive(0, byteCount));
    const options = { fd: descriptor, readable: true, writable: true, onread, manualStart: isEncrypted };
    const socket = ignoreErrors(new Socket(options as SocketConstructorOpts));
    if (this.socket !== undefined || this.ended) {
      socket.destroy();
      return;
    }
    socket.write(encodeWelcome(isEncrypted, true));
    if (!isEncrypted) return this.open(socket, descriptor);
    this.claimants.add(socket);
    // A failed handshake may be anybody's, so it does not break the link.
    encryptAsListener(socket, peerKeys, preamble).then(
      (secure) => {
        this.claimants.forget(socket);
        this.claimants.close();
        this.openEncrypted(secure);
      },
      () => socket.destroy(),
    );
  }

  private openEncrypted(secure: Socket): void {
    if (this.socket !== undefined || this.ended) {
      secure.destroy();
      return;
    }
    secure.on('data', (chunk: Buffer) => {
      for (let at = 0; at < chunk.length; at += readBuffer.bytes.length)
        this.receive(0, chunk.copy(readBuffer.bytes, 0, at));
    });
    this.open(secure, -1);
  }

  private open(socket: Socket, descriptor: number): void {
    this.socket = socket;
    this.descriptor = descriptor;
    socket.once('close', () => this.fail(socket.errored?.message ?? 'it was closed'));
    this.flush();
  }

  private receive(startByte: number, endByte: number): void {
    if (this.ended) return;
    this.silentChecks = 0;
    try {
      this.reader.feed(readBuffer, startByte, endByte);
    } catch (error) {
      if (!(error instanceof MalformedFrameError)) throw error;
      this.fail(`it carried ${error.message}`);
    }
    this.handlers.onActivity();
  }

  flush(): void {
    const { link, socket } = this;
    if (link.wordCount === 0) return;
    if (this.ended) link.clear();
    else if (socket === undefined) link.congested = true;
    else link.congested = sendFrames(socket, this.descriptor, link, this.onSent);
  }

  private readonly onSent = (): void => {
    if (!this.link.congested || this.socket === undefined || isCongested(this.socket)) return;
    this.link.congested = false;
    this.handlers.onActivity();
  };

  /** Called at intervals. Counting calls, not time, keeps a stall of this thread from being blamed on the peer. */
  check(silentChecksMax: number): void {
    if (++this.silentChecks > silentChecksMax) return this.fail(this.localTrouble ?? 'it fell silent');
    this.link.write(head(Peer.keepAlive), 0, 0, 0, EMPTY_SLICE, NO_SLICE);
  }

  private fail(reason: string): void {
    if (this.ended) return;
    this.close();
    this.handlers.onBroken(this.link, reason, this.localTrouble !== undefined);
  }

  close(): void {
    this.ended = true;
    clearTimeout(this.redial);
    this.socket?.destroy();
    this.dialled?.destroy();
    this.claimants.close();
  }
}

function readInPlace(onBytes: (byteCount: number) => void): OnReadOpts {
  return {
    buffer: readBuffer.bytes,
    callback: (byteCount) => {
      onBytes(byteCount);
      return true;
    },
  };
}
