import { calendarGeneration, FORGOTTEN_GAP } from './calendar.js';
import type { ClusterMemory } from './environment.js';
import { findNode, listedNode, SUPERSEDED_MAX } from './view.js';

/** Names a founding. The first release ends the name with the founding generation, which is about the same number. */
export function newLineage(incarnation: string, wallClockMs: number): string {
  return `${incarnation} ${calendarGeneration(wallClockMs)}`;
}

/** Every node gets the same answer, so of two foundings exactly one is the later. */
export function isFoundedLater(lineage: string, other: string): boolean {
  const secondOf = (text: string): number => Number(/ (\d+)$/.exec(text)?.[1] ?? Infinity);
  return secondOf(lineage) === secondOf(other) ? lineage > other : secondOf(lineage) > secondOf(other);
}

export interface Refounder {
  name: string;
  address: string;
  incarnation: string;
  /** Under a mutex helper, generations must stay with the calendar. */
  followsCalendar: boolean;
}

/** What a node remembers once it has been made the whole cluster. Its former members yield to the new lineage. */
export function refounded(memory: ClusterMemory, self: Refounder, wallClockMs: number): ClusterMemory {
  const { accepted } = memory;
  const id = findNode(accepted, self.name)?.id ?? accepted.nextId;
  // The others may have gone on without this node, and skipped ahead more than once.
  const gap = self.followsCalendar ? 1 : 16 * FORGOTTEN_GAP;
  const generation = Math.max(memory.promised, accepted.generation, calendarGeneration(wallClockMs)) + gap;
  return {
    ...memory,
    promised: generation,
    accepted: {
      ...accepted,
      generation,
      lineage: newLineage(self.incarnation, wallClockMs),
      superseded: [...accepted.superseded, accepted.lineage].slice(-SUPERSEDED_MAX),
      established: true,
      leader: null,
      reason: 'refounded',
      nodes: [listedNode(id, self.name, self.address, true)],
      formerVoters: null,
      nextId: Math.max(accepted.nextId, id + 1),
      vouched: false,
    },
  };
}
