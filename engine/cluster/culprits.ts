import type { Contact } from './contacts.js';
import type { Timing } from './timing.js';
import { findNode, type View } from './view.js';

const BROKEN_RECOVERIES_MAX = 4;
/** After each broken recovery, the next waits this many beats longer. */
const PAUSE_BEATS = 5;
/** Twice the time within which a shard that is well takes a turn. */
const STALLED_MS = 1000;

type Pair = [string, string];

/**
 * Finds the node that keeps breaking recoveries. A complaint names two nodes, either of which may be at fault, so the
 * culprit is the one that has had trouble with the most others.
 */
export class Culprits {
  /** The pairs that complaints about the present generation have named. */
  private readonly pairs = new Map<string, Pair>();
  /** Those of the broken recoveries before it. */
  private readonly earlierPairs = new Map<string, Pair>();
  private brokenCount = 0;
  private openedAtMs = 0;
  /** A member's own beat shows a stuck shard. That explains any trouble, and the node takes itself out. */
  private isExplained = false;

  constructor(
    private readonly now: () => number,
    private readonly timing: Timing,
  ) {}

  /** Whether a complaint should end this generation. The pause lets a short fault pass, and all witnesses speak. */
  get isRetryDue(): boolean {
    const pauseMs = Math.min(this.brokenCount, BROKEN_RECOVERIES_MAX) * PAUSE_BEATS * this.timing.beatMs;
    return this.now() - this.openedAtMs >= pauseMs;
  }

  note(view: View, { name, beat }: Pick<Contact, 'name' | 'beat'>): void {
    const isMember = (each: string): boolean => Boolean(findNode(view, each)?.seat);
    if (!isMember(name)) return;
    this.isExplained ||= beat.vitals.stalledMs > STALLED_MS;
    for (const { generation, about } of beat.complaints) {
      if (generation === view.generation && about !== null && about !== name && isMember(about))
        this.pairs.set(JSON.stringify([name, about].sort()), [name, about]);
    }
  }

  /** The node to ban, if this generation's recovery is one too many that broke. `isThere`: it still has its seat. */
  verdict(leader: string | undefined, isThere: (name: string) => boolean): string | undefined {
    if (this.brokenCount + 1 < BROKEN_RECOVERIES_MAX || this.isExplained || !this.isRetryDue) return undefined;
    const suspects = [...this.pairs.values()].filter((pair) => pair.every(isThere)).flat();
    const named = [...new Map([...this.earlierPairs, ...this.pairs]).values()].filter((pair) => pair.every(isThere));
    // Where only the link between two nodes fails, one of them has to go: the follower, or else the later name.
    const weight = (name: string): number =>
      named.filter((pair) => pair.includes(name)).length - (name === leader ? 0.5 : 0);
    return suspects.sort((a, b) => weight(a) - weight(b) || (a < b ? -1 : 1)).at(-1);
  }

  /** A recovery has finished, which clears all who took part. */
  acquit(): void {
    this.earlierPairs.clear();
    this.brokenCount = 0;
  }

  /** A generation is over. A link to a node that has gone with it is nobody's strike. */
  close(view: View, recovered: boolean, next: View): void {
    const hasStayed = (name: string): boolean =>
      findNode(next, name)?.seat?.since === findNode(view, name)?.seat?.since;
    const strikes = [...this.pairs].filter(([, pair]) => pair.every(hasStayed));
    if (next.nodes.some(({ ban }) => ban?.hard === true && ban.generation === next.generation)) {
      this.acquit();
    } else if (!recovered && !this.isExplained && strikes.length > 0) {
      this.brokenCount++;
      for (const [key, pair] of strikes) this.earlierPairs.set(key, pair);
    }
    this.pairs.clear();
    this.isExplained = false;
    this.openedAtMs = this.now();
  }
}
