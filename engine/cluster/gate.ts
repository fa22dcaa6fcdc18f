import { CALENDAR_GENERATION_MAX } from './calendar.js';
import { isFoundedLater } from './lineage.js';
import type { Beat, Message, Sender } from './messages.js';
import type { NodeState } from './node-state.js';

/** No honest node is further ahead than this, and following one that claims to be would use the generations up. */
const GENERATION_JUMP_MAX = 2 ** 22;
const FOREIGNERS_MAX = 1024;

const BACK_UP = '"mainz backup DATABASE FILE --data-dir DIR" saves what it holds';
const ADVICE_TO_EARLIER =
  'Its data directory may have the only copy of the persistent databases, so keep it: ' +
  `${BACK_UP}. To go on with this data, stop the other cluster's nodes, move their directories aside, ` +
  'and start them with --no-founding';
const ADVICE_TO_LATER =
  `Its data directory is kept, and ${BACK_UP}. ` +
  'To join the other cluster, move the directory aside and start with --no-founding, or with --join if it is not listed there';
const ADVICE_WITHOUT_DISK = 'To join the other cluster, start this node again with --no-founding';

/** A run of a node that descends from another founding. */
interface Foreigner {
  incarnation: string;
  lineage: string;
  sinceMs: number;
  heardAtMs: number;
}

/**
 * Keeps out messages that are well formed but cannot belong to this cluster's history. Where two foundings meet, it
 * decides whether this side must stop (invariant B2). The other side decides the opposite from the same facts.
 */
export class Gate {
  private readonly foreigners = new Map<string, Foreigner>();

  constructor(private readonly node: NodeState) {}

  /** Those that are heard now. They get this node's beats, since their cluster may not list it. */
  foreignNames(): string[] {
    const { env, timing } = this.node;
    const isHeard = ({ heardAtMs }: Foreigner): boolean => env.now() - heardAtMs < timing.leaseMs;
    return [...this.foreigners].filter(([, foreigner]) => isHeard(foreigner)).map(([name]) => name);
  }

  admits(from: Sender, message: Message): boolean {
    if (message.kind === 'beat') return this.admitsBeat(from, message);
    if (this.foreigners.get(from.name)?.incarnation === from.incarnation) return false;
    if (message.kind === 'echo' || message.kind === 'note') return true;
    const { newest, lineage } = this.node;
    const view = 'view' in message ? message.view : undefined;
    const isOfAnotherFounding = lineage !== null && view !== undefined && view.lineage !== lineage;
    if (isOfAnotherFounding && (message.kind !== 'promise' || view.established)) return false;
    const generation = Math.max('generation' in message ? message.generation : 0, view?.generation ?? 0);
    return generation <= Math.max(newest.generation, CALENDAR_GENERATION_MAX) + GENERATION_JUMP_MAX;
  }

  private admitsBeat(from: Sender, beat: Beat): boolean {
    const { lineage, env, timing, contacts } = this.node;
    if (lineage === null || beat.lineage === null || beat.lineage === lineage) {
      this.foreigners.delete(from.name);
      if (beat.yielding !== null && lineage !== null && beat.lineage === lineage) this.yield(beat.yielding, true);
      return true;
    }
    const { sinceMs } = this.note(from, beat.lineage);
    contacts.forget(from.name);
    // One stray beat stops nobody.
    if (env.now() - sinceMs >= timing.beatMs && beat.yielding === null) this.yieldIfDue(from.name, lineage, beat);
    return false;
  }

  private note({ name, incarnation }: Sender, lineage: string): Foreigner {
    const { env } = this.node;
    let foreigner = this.foreigners.get(name);
    if (foreigner?.incarnation !== incarnation || foreigner.lineage !== lineage) {
      env.log('warn', `${separately(name)}; it is ignored`);
      foreigner = { incarnation, lineage, sinceMs: env.now(), heardAtMs: 0 };
      if (this.foreigners.size >= FOREIGNERS_MAX) this.foreigners.delete(this.foreigners.keys().next().value as string);
      this.foreigners.set(name, foreigner);
    }
    foreigner.heardAtMs = env.now();
    return foreigner;
  }

  private yieldIfDue(name: string, lineage: string, beat: Beat): void {
    const { env, ownSeat, timing, lockArbiter, newest } = this.node;
    const other = beat.lineage as string;
    const isLater = isFoundedLater(lineage, other);
    // Of two that were refounded from one cluster, the later is a person's last word.
    const isSibling = beat.superseded.some((each) => newest.superseded.includes(each));
    const hasReplacedOther = newest.superseded.includes(other) || (isSibling && isLater);
    const isReplaced = beat.superseded.includes(lineage) || (isSibling && !hasReplacedOther);
    const adviceForDisk = isLater || isReplaced ? ADVICE_TO_LATER : ADVICE_TO_EARLIER;
    const advice = this.node.options.durable ? adviceForDisk : ADVICE_WITHOUT_DISK;
    if (isReplaced) {
      const replaced = `${name.slice(0, 255)} belongs to a cluster that has replaced this node's by --refound`;
      return this.yield(`${replaced}. ${advice}`, true);
    }
    if (!beat.quorate) return;
    if (lockArbiter === undefined ? !this.node.reachesQuorum : !this.node.quorate) {
      // The rest of its cluster may have a majority without it, so it speaks for itself alone.
      if (env.now() - ownSeat.servedUntilMs > timing.unavailableAfterMs && !hasReplacedOther)
        this.yield(`${separately(name)}, and that one serves while this node's cannot. ${advice}`, false);
      return;
    }
    // Only one side can hold a cluster lock for long, and that decides.
    if (lockArbiter !== undefined) return;
    const both = `${separately(name)}. Both could serve`;
    if (beat.protocolMinor === 0)
      this.yield(`${both}, and its release never yields, so this one does. ${advice}`, true);
    else if (isLater && !hasReplacedOther)
      this.yield(`${both}, so this node's, which was founded later, yields. ${advice}`, true);
  }

  private yield(why: string, isForAll: boolean): void {
    this.node.yielding ??= { why, isForAll, sinceMs: this.node.env.now() };
  }
}

function separately(name: string): string {
  return `${name.slice(0, 255)} belongs to a cluster that was founded separately with the same peers`;
}
