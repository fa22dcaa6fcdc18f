import { type Epoch, type Head, isSameRun, type Stamp } from './store.js';

// An epoch has one sequencer, so an epoch and a sequence name one commit and all that came before it.

export const EPOCHS_MAX = 32;

function epochOf({ generation, sequence, runId = 0 }: Stamp): Epoch {
  return [generation, sequence, runId];
}

function isSameEpoch(a: Epoch | undefined, b: Epoch | undefined): boolean {
  return a !== undefined && b !== undefined && a[0] === b[0] && isSameRun(a[2], b[2]);
}

/** For a copy of which only the last commit is known. */
export function bareHead(stamp: Stamp): Head {
  return { stamp, epochs: stamp.sequence === 0 ? [] : [epochOf(stamp)] };
}

export function nextHead({ epochs }: Head, stamp: Stamp): Head {
  if (isSameEpoch(epochs.at(-1), epochOf(stamp))) return { stamp, epochs };
  return { stamp, epochs: [...epochs.slice(1 - EPOCHS_MAX), epochOf(stamp)] };
}

function epochAt({ stamp, epochs }: Head, sequence: number): Epoch | undefined {
  return sequence > stamp.sequence ? undefined : epochs.findLast(([, first]) => first <= sequence);
}

/** Whether the copy is known to have that commit. */
export function descendsFrom(head: Head, stamp: Stamp): boolean {
  return stamp.sequence === 0 || isSameEpoch(epochAt(head, stamp.sequence), epochOf(stamp));
}

/** The last commit that both are known to have, or 0. */
export function commonSequence(a: Head, b: Head): number {
  const ends = [a, b].flatMap(({ stamp, epochs }) => [stamp.sequence, ...epochs.map(([, first]) => first - 1)]);
  return Math.max(0, ...ends.filter((sequence) => isSameEpoch(epochAt(a, sequence), epochAt(b, sequence))));
}

/**
 * Whether `own` is known to have an acknowledged commit that `other` lacks. Every commit but the last is acknowledged,
 * since the next one waited for that.
 */
export function hasAcknowledgedBeyond(own: Head, isLastAcknowledged: boolean, other: Head): boolean {
  const sequence = own.stamp.sequence - (isLastAcknowledged ? 0 : 1);
  if (sequence <= 0) return false;
  if (sequence > other.stamp.sequence) return true;
  const [ours, theirs] = [epochAt(own, sequence), epochAt(other, sequence)];
  if (ours === undefined) return false;
  return theirs === undefined ? ours[0] > (other.epochs[0]?.[0] ?? Infinity) : !isSameEpoch(ours, theirs);
}
