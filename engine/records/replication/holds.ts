import { TRUST_WAIT_MS } from '../../../api/replication.js';
import { EMPTY_SLICE, head, NO_SLICE } from '../../wire/frame.js';
import { Peer } from '../../wire/peer-frames.js';
import type { ShardContext } from '../context.js';
import type { Queue } from '../queue.js';
import type { Backups } from './backups.js';
import type { Hold } from './hold.js';
import { Proposal } from './proposal.js';

const SWEEP_MS_MIN = 20;
/** The pause between sweeps grows with the holds, so that sweeps take a few percent of the shard's time. */
const HOLDS_PER_PAUSED_MS = 1000;
/** Above the first, a client with many holds gets no more. Above the second, nobody does. */
const HOLDS_FOR_ALL = 150_000;
const HOLDS_MAX = 200_000;
const LIGHT_CLIENT_HOLDS_MAX = 32;
const ORPHANS_MAX = 65_536;

function ignore(): void {}

/** The holds on the records that this shard owns. It ends those whose clients have fallen silent. */
export class Holds {
  count = 0;
  private sweepAtMs = Infinity;
  /** Clients whose connections have ended since the last sweep. */
  private readonly orphans = new Set<number>();
  /** Those that this node has told of lately, and when. The word may be dropped with its generation. */
  private readonly toldAtMs = new Map<number, number>();
  private heavyClients = new Set<number>();

  constructor(
    private readonly context: ShardContext,
    private readonly backups: Backups,
  ) {}

  hasRoomFor(client: number): boolean {
    return this.count < HOLDS_FOR_ALL || (this.count < HOLDS_MAX && !this.heavyClients.has(client));
  }

  /** A new hold's lease starts now, which is later than any confirmation that its client has had. */
  set({ owner }: Queue, hold: Hold | undefined): void {
    this.count += Number(hold !== undefined) - Number(owner.hold !== undefined);
    owner.hold = hold;
    if (hold === undefined) return;
    hold.renewedAtMs = this.context.lease.now();
    hold.sinceMs ||= this.context.stampMs;
    this.sweepBy(this.count >= HOLDS_FOR_ALL ? hold.renewedAtMs + this.pauseMs : hold.endsAtMs);
  }

  /** For a connection to this node that has ended. */
  tellOrphan(client: number): void {
    const { routes, lease } = this.context;
    const nowMs = lease.now();
    for (const [other, atMs] of this.toldAtMs) {
      if (nowMs - atMs < TRUST_WAIT_MS && this.toldAtMs.size < ORPHANS_MAX) break;
      this.toldAtMs.delete(other);
    }
    this.toldAtMs.delete(client);
    this.toldAtMs.set(client, nowMs);
    for (const link of routes.links) link.write(head(Peer.orphan), client, 0, 0, EMPTY_SLICE, NO_SLICE);
  }

  onOrphan(client: number): void {
    if (this.backups.ownedCount === 0) return;
    this.orphans.add(client);
    if (this.orphans.size >= ORPHANS_MAX) this.sweep();
    else this.sweepBy(this.context.lease.now() + this.pauseMs);
  }

  /** The connections of a node that has left have ended. */
  startGeneration(earlierGeneration: number): void {
    const { routes, queues, lease } = this.context;
    for (const [client, atMs] of this.toldAtMs) {
      if (lease.now() - atMs >= TRUST_WAIT_MS) continue;
      for (const link of routes.links) link.write(head(Peer.orphan), client, 0, 0, EMPTY_SLICE, NO_SLICE);
    }
    if (this.backups.ownedCount === 0) return;
    for (const { owner } of queues.active()) {
      for (const hold of [owner.hold, owner.proposal?.hold, owner.proposal?.fallback])
        if (hold !== undefined && !routes.hasStayedSince(hold.viaNode, earlierGeneration)) hold.viaNode = -1;
    }
    this.sweepBy(lease.now() + this.pauseMs);
  }

  private get pauseMs(): number {
    return SWEEP_MS_MIN + this.count / HOLDS_PER_PAUSED_MS;
  }

  private sweepBy(timeMs: number): void {
    if (timeMs >= this.sweepAtMs) return;
    this.sweepAtMs = timeMs;
    this.context.env.wakeAt(timeMs);
  }

  tick(): void {
    if (this.sweepAtMs === Infinity) return;
    if (this.context.lease.now() >= this.sweepAtMs) this.sweep();
    else this.context.env.wakeAt(this.sweepAtMs);
  }

  private sweep(): void {
    const { context, orphans } = this;
    const nowMs = context.lease.now();
    const counts = this.count >= HOLDS_FOR_ALL ? new Map<number, number>() : undefined;
    let nextMs = Infinity;
    for (const queue of context.queues.active()) {
      const { hold, proposal } = queue.owner;
      for (const each of orphans.size === 0 ? [] : [hold, proposal?.hold, proposal?.fallback])
        if (each !== undefined && orphans.has(each.client)) each.viaNode = -1;
      if (hold === undefined) continue;
      counts?.set(hold.client, (counts.get(hold.client) ?? 0) + 1);
      nextMs = Math.min(nextMs, hold.endsAtMs);
      // The backups learn of the end before anyone else is granted the lock, or a recovery could restore the hold.
      if (nowMs >= hold.endsAtMs && proposal === undefined)
        this.backups.propose(queue, new Proposal(undefined, undefined, ignore));
    }
    orphans.clear();
    this.heavyClients = new Set(
      [...(counts ?? [])].flatMap(([client, n]) => (n > LIGHT_CLIENT_HOLDS_MAX ? client : [])),
    );
    this.sweepAtMs = Infinity;
    this.sweepBy(Math.max(nextMs, nowMs + this.pauseMs));
  }

  discard(): void {
    this.count = 0;
  }
}
