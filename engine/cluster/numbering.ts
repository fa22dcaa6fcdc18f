import { calendarGeneration, calendarSecond, FORGOTTEN_GAP, LEAD_MAX } from './calendar.js';
import type { NodeState } from './node-state.js';
import { DRIFT_FACTOR } from './timing.js';
import type { View } from './view.js';

/** A calendar that is further behind than this is wrong, and is not waited for. */
const WAIT_SECONDS_MAX = 2;

/** Chooses the numbers of this node's proposals, so that each is above every generation that may have been used. */
export class Numbering {
  private highestSeen = 0;
  /** How far ahead of the calendar the next one must be, since the past may be forgotten. */
  private lead = 0;
  private paceUntilMs = 0;
  private waitingSinceMs: number | undefined = undefined;

  constructor(private readonly node: NodeState) {}

  saw(generation: number): void {
    this.highestSeen = Math.max(this.highestSeen, generation);
  }

  /** The next number, and how far it is ahead of the calendar. */
  peek(): { generation: number; lead: number } {
    const { voter, newest, lockArbiter, env, committed } = this.node;
    if (committed.generation > this.highestSeen) this.lead = 0;
    const isFounding = lockArbiter === undefined && newest.generation === 0;
    const calendar = calendarGeneration(env.wallClockMs());
    const used = Math.max(voter.promised, newest.generation, this.highestSeen, lockArbiter?.hold?.generation ?? 0);
    const generation = Math.max(used + 1, calendar + Math.max(this.lead, isFounding ? LEAD_MAX : 0));
    return { generation, lead: generation - calendar };
  }

  /** Returns false if the generation must wait for the calendar. */
  claim(generation: number): boolean {
    const { env, lockArbiter, options } = this.node;
    const now = env.now();
    if (now < this.paceUntilMs) return false;
    const earlySeconds = generation - LEAD_MAX - calendarSecond(env.wallClockMs());
    if (lockArbiter === undefined && !options.durable && earlySeconds > 0 && earlySeconds <= WAIT_SECONDS_MAX) {
      this.waitingSinceMs ??= now;
      if (now - this.waitingSinceMs < (WAIT_SECONDS_MAX + 1) * 1000) return false;
    }
    this.waitingSinceMs = undefined;
    // With a lock that keeps no generation, only the calendar tells a new holder how far the last one can have got.
    if (lockArbiter?.lock.keepsGeneration === false) this.paceUntilMs = now + 1000 * DRIFT_FACTOR;
    return true;
  }

  /** Whether a proposal is above all generations that the voters may have forgotten. If not, the next one will be. */
  clearsForgotten({ generation, lead }: { generation: number; lead: number }, base: View): boolean {
    const wasPaced = !this.node.options.durable && base.generation - (generation - lead) <= LEAD_MAX + WAIT_SECONDS_MAX;
    const gap = wasPaced || !base.established ? 0 : FORGOTTEN_GAP;
    // A forgotten generation may have skipped from the same base. Counting from the calendar puts the later skip higher.
    const leadMin = gap === 0 ? LEAD_MAX : Math.max(LEAD_MAX, Math.min(base.lead, base.generation)) + gap;
    if (lead >= leadMin && generation > base.generation + gap) return true;
    this.lead = leadMin;
    this.saw(Math.max(generation, base.generation + gap));
    return false;
  }
}
