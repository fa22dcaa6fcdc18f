import { TRUST_WAIT_MS } from '../../../api/replication.js';
import { DRIFT_FACTOR } from '../../cluster/timing.js';
import { EMPTY_SLICE, type Frame, head, NO_SLICE } from '../../wire/frame.js';
import { expect, Flag, Peer } from '../../wire/peer-frames.js';
import type { ShardContext } from '../context.js';
import type { Link, Roster } from '../routes.js';

/** Voters that have lost their state may have gone on without this node, and then nobody has counted those losses. */
function mayHaveMissedGenerations(before: Roster, now: Roster): boolean {
  const [earlier, later] = [before, now].map(({ members, self }) => members.find(({ id }) => id === self));
  return earlier?.isDiskHung === false && later?.isDiskHung === false && earlier.presentSince !== later.presentSince;
}

/**
 * Keeps locks from being granted while a client may trust a hold of which no copy is left (invariant H4). That is so after
 * a cold start, and after more nodes were lost than records had backups. Each shard counts the losses that it has seen,
 * and tells the others as a generation begins.
 */
export class Quarantine {
  /** Every member has entered this generation and told its standing. */
  isOpen = false;
  /** The holds of restored records are dropped, since a later one may have been lost. */
  areHoldsInDoubt = false;
  /** Some shard has owned a replicated record, so a loss is worth a warning. */
  isInUse = false;
  /** How many more nodes may be lost before some record may have no copy. Undefined until this seat has seen a generation. */
  private margin: number | undefined = undefined;
  private endsAtMs = 0;
  private installedAtMs = 0;
  private heard = new Set<Link>();
  private heardMargin = Infinity;
  private possibleBackups = 0;
  private hasOverrun = false;
  /** The nodes that have said in this generation that they may go. */
  private dispensable = new Map<number, number>();

  constructor(
    private readonly context: ShardContext,
    /** Grants may go on. It is called at least once in each generation. */
    private readonly onChange: () => void,
  ) {}

  get allowsGrants(): boolean {
    return this.isOpen && this.endsAtMs === 0;
  }

  /** `before` is the last generation that this shard was in, and `linksBefore` its links then. */
  startGeneration(before: Roster, linksBefore: readonly Link[], possibleBackups: number): void {
    const { routes, lease } = this.context;
    const mayGo = (node: number): boolean =>
      this.dispensable.get(node) === linksBefore.filter((link) => link.node === node).length;
    const lostCount = before.members.filter(({ id, since }) => !routes.hasStayedSince(id, since) && !mayGo(id)).length;
    this.installedAtMs = lease.now();
    this.possibleBackups = possibleBackups;
    this.isOpen = false;
    this.heard = new Set();
    this.heardMargin = Infinity;
    this.dispensable = new Map();
    if (this.margin !== undefined) {
      const left = mayHaveMissedGenerations(before, routes.roster) ? -1 : this.margin - lostCount;
      if (left < 0) this.beginAfterLoss();
      this.margin = Math.max(0, Math.min(left, possibleBackups));
    }
    const flags =
      (this.margin === undefined ? 0 : Flag.witness) |
      (this.isInUse ? Flag.replicates : 0) |
      (this.areHoldsInDoubt ? Flag.holdsInDoubt : 0);
    const leftMs = Math.max(0, Math.ceil(this.endsAtMs - this.installedAtMs));
    for (const link of routes.links)
      link.write(head(Peer.standing, flags), leftMs, this.margin ?? 0, 0, EMPTY_SLICE, NO_SLICE);
  }

  /** A lost node confirmed its last hold under a lease, and that ended before this generation began. */
  private beginAfterLoss(): void {
    this.endsAtMs = this.installedAtMs + TRUST_WAIT_MS;
    this.areHoldsInDoubt = true;
    this.hasOverrun = true;
  }

  onStanding({ a: leftMs, b: margin, flags }: Frame, from: Link): void {
    const { routes, lease, env } = this.context;
    expect(!this.heard.has(from) && margin >= 0, 'a standing out of turn');
    this.heard.add(from);
    this.isInUse ||= (flags & Flag.replicates) !== 0;
    this.areHoldsInDoubt ||= (flags & Flag.holdsInDoubt) !== 0;
    if (leftMs > 0)
      this.endsAtMs = Math.max(this.endsAtMs, lease.now() + Math.min(leftMs * DRIFT_FACTOR, TRUST_WAIT_MS));
    if ((flags & Flag.witness) !== 0) this.heardMargin = Math.min(this.heardMargin, margin);
    if (this.heard.size < routes.links.length) return;
    const isColdStart = this.heardMargin === Infinity;
    if ((isColdStart && routes.roster.hasNoClients !== true) || this.areHoldsInDoubt)
      this.endsAtMs = Math.max(this.endsAtMs, this.installedAtMs + TRUST_WAIT_MS);
    this.margin = Math.min(this.heardMargin, this.possibleBackups);
    this.isOpen = true;
    if (this.hasOverrun && this.isInUse) env.backupsOverrun(routes.generation);
    this.hasOverrun = false;
    this.tick();
    this.onChange();
  }

  tick(): void {
    const { lease, env } = this.context;
    if (this.endsAtMs === 0) return;
    if (lease.now() < this.endsAtMs) return env.wakeAt(this.endsAtMs);
    this.endsAtMs = 0;
    if (this.isOpen) this.onChange();
  }

  /** Every record that this shard could be given has all the backups that it can have. */
  onAllBackedUp(): void {
    this.margin = this.possibleBackups;
    this.areHoldsInDoubt = false;
  }

  onDispensable({ node }: Link): void {
    this.dispensable.set(node, (this.dispensable.get(node) ?? 0) + 1);
  }

  noteUse(): void {
    if (this.isInUse) return;
    this.isInUse = true;
    for (const link of this.context.routes.links) link.write(head(Peer.replicates), 0, 0, 0, EMPTY_SLICE, NO_SLICE);
  }

  onReplicates(): void {
    this.isInUse = true;
  }

  discard(): void {
    this.isOpen = false;
    this.margin = undefined;
    this.hasOverrun = false;
    this.areHoldsInDoubt = false;
  }
}
