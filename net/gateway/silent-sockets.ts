import { descriptorLimit, Pressure } from '../descriptors.js';
import { libc } from '../libc.js';

const AF_INET = 2;
const AF_INET6 = 10;
const IPPROTO_TCP = 6;
const TCP_INFO = 11;
const TCP_ESTABLISHED = 1;
const SHUT_RDWR = 2;
/** Offsets into Linux's `struct tcp_info`, in words. */
const InfoAt = { silentMs: 13, dataSegmentsIn: 38, dataSegmentsOut: 39 } as const;
const TLS_HANDSHAKE_SEGMENTS = 2;

const DESCRIPTORS_PER_SWEEP = 4096;
const SILENCE_MS_MAX = 300;

const address = Buffer.alloc(128);
const info = new Uint32Array(InfoAt.dataSegmentsOut + 1);
const infoBytes = new Uint8Array(info.buffer);
const length = new Uint32Array(1);

/**
 * uWebSockets.js accepts every connection, and shows none before its first request. So those that send none are found
 * among the process's descriptors, and shut down. The library then closes them as if the client had gone.
 */
export class SilentSockets {
  private next = 0;

  constructor(
    private readonly port: number,
    private readonly usesTls: boolean,
  ) {}

  /** Returns whether it found any, even ones that still have time. */
  sweep(pressure: number): boolean {
    if (process.platform !== 'linux' || pressure < Pressure.high) return false;
    const limit = descriptorLimit();
    let isFound = false;
    for (let count = Math.min(limit, DESCRIPTORS_PER_SWEEP); count > 0; count--) {
      this.next = (this.next + 1) % limit;
      if (!this.readInfo(this.next)) continue;
      const isUnanswered = this.usesTls
        ? info[InfoAt.dataSegmentsIn] <= TLS_HANDSHAKE_SEGMENTS
        : info[InfoAt.dataSegmentsOut] === 0;
      // One that has said something may have a request that waits, so it goes only for the reserve's sake.
      if (info[InfoAt.dataSegmentsIn] > 0 && !(isUnanswered && pressure >= Pressure.reserveInUse)) continue;
      isFound = true;
      if (info[InfoAt.silentMs] >= SILENCE_MS_MAX) libc('int shutdown(int, int)')(this.next, SHUT_RDWR);
    }
    return isFound;
  }

  /** Fills `info`, if this is a connection to the gateway. */
  private readInfo(descriptor: number): boolean {
    length[0] = address.length;
    if (libc('int getsockname(int, void *, void *)')(descriptor, address, length) !== 0) return false;
    const family = address.readUInt16LE(0);
    if ((family !== AF_INET && family !== AF_INET6) || address.readUInt16BE(2) !== this.port) return false;
    length[0] = info.byteLength;
    if (libc('int getsockopt(int, int, int, void *, void *)')(descriptor, IPPROTO_TCP, TCP_INFO, info, length) !== 0)
      return false;
    return length[0] === info.byteLength && infoBytes[0] === TCP_ESTABLISHED;
  }
}
