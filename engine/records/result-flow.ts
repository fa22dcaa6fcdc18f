import { KEPT_RESULT_BYTES_MAX } from '../../api/limits.js';
import { EMPTY_SLICE, head, NO_SLICE } from '../wire/frame.js';
import type { ShardContext } from './context.js';
import { Peer } from '../wire/peer-frames.js';
import type { Outlet } from './queue.js';
import type { Link } from './routes.js';

// The owner runs a shard's calls only while that has confirmed its long results, and a shard whose reader is behind is
// slow to confirm. So results wait as calls at the owner, where they take no room.

const UNCONFIRMED_BYTES_MAX = 8 * 1024 * 1024;
/** The shard's other callers wait too, so a thread that does not read at all may only slow them down. */
const DELAY_MS_MAX = 250;

/** The owner's side, for one link. */
export class ResultsSent implements Outlet {
  private readonly bytesById = new Map<number, number>();
  private bytes = 0;

  constructor(private readonly link: Link) {}

  get isBusy(): boolean {
    return this.link.isBusy || this.bytes > UNCONFIRMED_BYTES_MAX;
  }

  /** Returns whether the reply is long, and so needs a confirmation. */
  add(id: number, bytes: number): boolean {
    if (bytes <= KEPT_RESULT_BYTES_MAX) return false;
    this.confirm(id);
    this.bytesById.set(id, bytes);
    this.bytes += bytes;
    return true;
  }

  confirm(id: number): void {
    this.bytes -= this.bytesById.get(id) ?? 0;
    this.bytesById.delete(id);
  }
}

/** The caller's side. */
export class Confirmations {
  private readonly delayed = new Set<{ link: Link; id: number; outlet: Outlet; dueAtMs: number }>();

  constructor(private readonly context: ShardContext) {}

  send(link: Link, id: number, replyBytes: number, outlet: Outlet | undefined): void {
    if (replyBytes <= KEPT_RESULT_BYTES_MAX || outlet?.isBusy !== true) return confirm(link, id);
    this.delayed.add({ link, id, outlet, dueAtMs: this.context.lease.now() + DELAY_MS_MAX });
  }

  work(): void {
    if (this.delayed.size === 0) return;
    const { lease, env } = this.context;
    const nowMs = lease.now();
    for (const entry of this.delayed) {
      if (entry.outlet.isBusy && nowMs < entry.dueAtMs) {
        env.wakeAt(entry.dueAtMs);
      } else {
        this.delayed.delete(entry);
        confirm(entry.link, entry.id);
      }
    }
  }

  /** An owner that still needs one repeats its reply. */
  forgetGeneration(): void {
    this.delayed.clear();
  }
}

function confirm(link: Link, id: number): void {
  link.write(head(Peer.callConfirmed), id, 0, 0, EMPTY_SLICE, NO_SLICE);
}
