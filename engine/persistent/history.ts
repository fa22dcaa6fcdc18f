import type { Head, Stamp } from './store.js';

// A generation has one sequencer, so a generation and a sequence name one commit and all that came before it.

export const EPOCHS_MAX = 32;

/** For a copy of which only the last commit is known. */
export function bareHead(stamp: Stamp): Head {
  return { stamp, epochs: stamp.sequence === 0 ? [] : [[stamp.generation, stamp.sequence]] };
}

export function nextHead({ epochs }: Head, stamp: Stamp): Head {
  if (epochs.at(-1)?.[0] === stamp.generation) return { stamp, epochs };
  return { stamp, epochs: [...epochs.slice(1 - EPOCHS_MAX), [stamp.generation, stamp.sequence]] };
}

function generationAt({ stamp, epochs }: Head, sequence: number): number | undefined {
  if (sequence === 0) return 0;
  return sequence > stamp.sequence ? undefined : epochs.findLast(([, first]) => first <= sequence)?.[0];
}

/** Whether the copy is known to have that commit. */
export function descendsFrom(head: Head, { generation, sequence }: Stamp): boolean {
  return sequence === 0 || generationAt(head, sequence) === generation;
}

/** The last commit that both are known to have, or 0. */
export function commonSequence(a: Head, b: Head): number {
  const ends = [a, b].flatMap(({ stamp, epochs }) => [stamp.sequence, ...epochs.map(([, first]) => first - 1)]);
  const isShared = (sequence: number): boolean =>
    generationAt(a, sequence) !== undefined && generationAt(a, sequence) === generationAt(b, sequence);
  return Math.max(0, ...ends.filter(isShared));
}

/**
 * Whether `own` is known to have an acknowledged commit that `other` lacks. Every commit but the last is acknowledged,
 * since the next one waited for that.
 */
export function hasAcknowledgedBeyond(own: Head, isLastAcknowledged: boolean, other: Head): boolean {
  const sequence = own.stamp.sequence - (isLastAcknowledged ? 0 : 1);
  if (sequence <= 0) return false;
  if (sequence > other.stamp.sequence) return true;
  const [ours, theirs] = [generationAt(own, sequence), generationAt(other, sequence)];
  if (ours === undefined) return false;
  return theirs === undefined ? ours > (other.epochs[0]?.[0] ?? Infinity) : ours !== theirs;
}
