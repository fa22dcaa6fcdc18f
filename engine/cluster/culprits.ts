import type { Contact } from './contacts.js';
import type { Timing } from './timing.js';
import type { View } from './view.js';
import { SUSPECT_MS } from './vitals.js';

const BROKEN_RECOVERIES_MAX = 4;
/** After each broken recovery, the next waits this many beats longer. */
const PAUSE_BEATS = 5;

/**
 * Finds the node that keeps breaking recoveries. A complaint names two nodes, either of which may be at fault, so the
 * culprit is the one that has had trouble with the most others.
 */
export class Culprits {
  /** The node to ban. */
  verdict: string | undefined = undefined;
  /** Since the last recovery that finished: with whom each node has had trouble. */
  private readonly counterparts = new Map<string, Set<string>>();
  private brokenCount = 0;
  private isNamed = false;
  private openedAtMs = 0;
  /** Nodes whose own beat shows a stuck shard. They take themselves out, and trouble with them is nobody's strike. */
  private readonly stalled = new Set<string>();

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
    const isMember = (each: string): boolean => view.nodes.some((node) => node.name === each && node.seat !== null);
    if (beat.vitals.stalledMs > SUSPECT_MS && isMember(name)) this.stalled.add(name);
    for (const { generation, about } of beat.complaints) {
      if (generation !== view.generation || about === null || !isMember(name) || !isMember(about)) continue;
      if (this.stalled.has(name) || this.stalled.has(about)) continue;
      this.isNamed = true;
      this.counterparts.set(name, (this.counterparts.get(name) ?? new Set<string>()).add(about));
      this.counterparts.set(about, (this.counterparts.get(about) ?? new Set<string>()).add(name));
    }
  }

  /** A recovery has finished, which clears all who took part. */
  acquit(): void {
    this.counterparts.clear();
    this.brokenCount = 0;
    this.verdict = undefined;
  }

  /** A generation is over. */
  close(view: View, recovered: boolean, next: View): void {
    const hasVerdictFallen = next.nodes.some(({ name, ban }) => name === this.verdict && ban !== null);
    if (recovered || hasVerdictFallen) this.acquit();
    else if (this.isNamed) this.brokenCount++;
    this.isNamed = false;
    this.stalled.clear();
    this.openedAtMs = this.now();
    const members = next.nodes.filter(({ seat }) => seat !== null).map(({ name }) => name);
    const troubleCount = (name: string): number =>
      members.filter((other) => this.counterparts.get(name)?.has(other) === true).length;
    // Where only the link between two nodes fails, one of them has to go: the follower, or else the later one.
    const weight = (name: string): number => troubleCount(name) - (name === view.leader?.name ? 0.5 : 0);
    const suspects = members.filter((name) => troubleCount(name) > 0).sort((a, b) => weight(a) - weight(b));
    this.verdict = this.brokenCount >= BROKEN_RECOVERIES_MAX ? suspects.at(-1) : undefined;
  }
}
