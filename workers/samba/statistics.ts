import { encodeTime } from '../../net/samba/payloads.js';
import { u32s } from '../../net/samba/protocol.js';

/** The upper bounds of the tool's 16 buckets for lock waits. */
const BUCKET_BOUNDS_MS = [
  1, 10, 100, 1000, 2000, 4000, 8000, 16_000, 32_000, 64_000, 128_000, 256_000, 512_000, 1_024_000, 2_048_000,
];

class Latency {
  count = 0;
  private minMs = 0;
  private maxMs = 0;
  private totalMs = 0;

  record(durationMs: number): void {
    this.minMs = this.count++ === 0 ? durationMs : Math.min(this.minMs, durationMs);
    this.maxMs = Math.max(this.maxMs, durationMs);
    this.totalMs += durationMs;
  }

  encode(): Buffer {
    return Buffer.concat([
      u32s(this.count, 0),
      Buffer.from(Float64Array.of(this.minMs / 1000, this.maxMs / 1000, this.totalMs / 1000).buffer),
    ]);
  }
}

/** Waits for chain locks that were not free at once. */
export class LockWaits {
  pending = 0;
  private readonly latency = new Latency();
  private readonly buckets = new Array<number>(16).fill(0);

  record(durationMs: number): void {
    this.latency.record(durationMs);
    this.buckets[BUCKET_BOUNDS_MS.filter((boundMs) => durationMs >= boundMs).length]++;
  }

  /** Calls, current, pending, failed, latency and buckets. */
  encode(): Buffer {
    return Buffer.concat([
      u32s(this.latency.count + this.pending, 0, this.pending, 0),
      this.latency.encode(),
      u32s(...this.buckets),
    ]);
  }
}

/** What the daemon counts since its start or the last reset. What has no counterpart in mainz is reported as 0. */
export class Statistics {
  readonly sinceMs = Date.now();
  readonly calls = new Latency();
  readonly commits = new Latency();
  readonly lockWaits = new LockWaits();
  readonly client = { sent: 0, received: 0, calls: 0, messages: 0, controls: 0 };
  readonly node = {
    sent: 0,
    received: 0,
    messages: 0,
    controls: 0,
    controlReplies: 0,
    recordsGiven: 0,
    recordsTaken: 0,
  };
  readonly timeouts = { controls: 0, traversals: 0 };
  recoveries = 0;

  /** Replaces the counters, so a wait or a commit that is under way ends in the old ones. */
  reset(): void {
    Object.assign(this, new Statistics());
  }

  encode(now: {
    clients: number;
    frozen: boolean;
    recovering: boolean;
    openCalls: number;
    memoryBytes: number;
  }): Buffer {
    const { client, node, timeouts } = this;
    const zeros = (byteCount: number): Buffer => Buffer.alloc(byteCount);
    return Buffer.concat([
      u32s(
        now.clients,
        Number(now.frozen),
        Number(now.recovering),
        client.sent,
        client.received,
        node.sent,
        node.received,
        0,
        0,
      ),
      u32s(0, 0, node.recordsGiven, node.recordsTaken, 0, node.messages, node.controls, node.controlReplies, 0),
      u32s(client.calls, client.messages, client.controls, 0, 0, timeouts.controls, timeouts.traversals, 0),
      zeros(64),
      this.lockWaits.encode(),
      u32s(client.calls, now.openCalls, this.commits.count, 0, now.memoryBytes, 0),
      zeros(72),
      this.calls.encode(),
      this.commits.encode(),
      u32s(this.recoveries, 0),
      encodeTime(this.sinceMs),
      encodeTime(Date.now()),
      zeros(8),
    ]);
  }
}

const DATABASE_STATISTICS_BYTES = 464;

export function encodeDatabaseStatistics(lockWaits: LockWaits): Buffer {
  return Buffer.concat([lockWaits.encode()], DATABASE_STATISTICS_BYTES);
}
