import { EMPTY_SLICE, type Frame, head, NO_SLICE } from '../../wire/frame.js';
import { expect, Flag, Peer } from '../../wire/peer-frames.js';
import type { ShardContext } from '../context.js';
import type { Link } from '../routes.js';
import type { Backups } from './backups.js';

interface Round {
  answersDue: number;
  isComplete: boolean;
  onEnd(isComplete: boolean): void;
}

/** Finds out when all the shards that this one deals with have made their backups, and answers them likewise. */
export class Census {
  /** This shard has had its records promoted, and so knows all that it has to back up. */
  private isRecovered = false;
  private readonly rounds = new Map<number, Round>();
  private lastId = 0;
  private asked: [from: Link, id: number][] = [];

  constructor(
    private readonly context: ShardContext,
    private readonly backups: Backups,
  ) {}

  /** Calls back unless the generation ends first. `isComplete` is false if some backup had no room. */
  ask(onEnd: Round['onEnd']): void {
    const { links } = this.context.routes;
    this.isRecovered = true;
    this.rounds.set(++this.lastId, { answersDue: links.length, isComplete: true, onEnd });
    for (const link of links) link.write(head(Peer.wantBackedUp), this.lastId, 0, 0, EMPTY_SLICE, NO_SLICE);
  }

  onAsked(frame: Frame, from: Link): void {
    expect(this.asked.length < 64 * this.context.routes.links.length, 'too many questions about backups');
    this.asked.push([from, frame.a]);
  }

  work(): void {
    const { backups } = this;
    if (this.asked.length === 0 || !this.isRecovered || backups.dueCount > 0) return;
    const asked = this.asked.splice(0);
    // A link keeps its order, so the backups that are under way are confirmed before the flush is.
    this.context.flushLinks(() => {
      const first = head(Peer.backedUp, backups.refusedCount > 0 ? Flag.full : 0);
      for (const [link, id] of asked) link.write(first, id, 0, 0, EMPTY_SLICE, NO_SLICE);
    });
  }

  onAnswered(frame: Frame): void {
    const round = this.rounds.get(frame.a);
    expect(round !== undefined, 'an answer to no question about backups');
    round.isComplete &&= (frame.flags & Flag.full) === 0;
    if (--round.answersDue > 0) return;
    this.rounds.delete(frame.a);
    round.onEnd(round.isComplete);
  }

  forgetGeneration(): void {
    this.isRecovered = false;
    this.rounds.clear();
    this.asked = [];
  }
}
