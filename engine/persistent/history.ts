import { type Span, type Head, isSameRun, type Stamp } from './store.js';

// A span has one sequencer, so a span and a sequence name one commit and all that came before it.

export const SPANS_MAX = 32;

function spanOf({ generation, sequence, runId = 0 }: Stamp): Span {
  return [generation, sequence, runId];
}

function isSameSpan(a: Span | undefined, b: Span | undefined): boolean {
  return a !== undefined && b !== undefined && a[0] === b[0] && isSameRun(a[2], b[2]);
}

/** For a copy of which only the last commit is known. */
export function bareHead(stamp: Stamp): Head {
  return { stamp, spans: stamp.sequence === 0 ? [] : [spanOf(stamp)] };
}

export function nextHead({ spans }: Head, stamp: Stamp): Head {
  if (isSameSpan(spans.at(-1), spanOf(stamp))) return { stamp, spans };
  return { stamp, spans: [...spans.slice(1 - SPANS_MAX), spanOf(stamp)] };
}

function spanAt({ stamp, spans }: Head, sequence: number): Span | undefined {
  return sequence > stamp.sequence ? undefined : spans.findLast(([, first]) => first <= sequence);
}

/** Whether the copy is known to have that commit. */
export function descendsFrom(head: Head, stamp: Stamp): boolean {
  return stamp.sequence === 0 || isSameSpan(spanAt(head, stamp.sequence), spanOf(stamp));
}

/** The last commit that both are known to have, or 0. */
export function commonSequence(a: Head, b: Head): number {
  const ends = [a, b].flatMap(({ stamp, spans }) => [stamp.sequence, ...spans.map(([, first]) => first - 1)]);
  return Math.max(0, ...ends.filter((sequence) => isSameSpan(spanAt(a, sequence), spanAt(b, sequence))));
}

/**
 * Whether `own` is known to have an acknowledged commit that `other` lacks. Every commit but the last is acknowledged,
 * since the next one waited for that.
 */
export function hasAcknowledgedBeyond(own: Head, isLastAcknowledged: boolean, other: Head): boolean {
  const sequence = own.stamp.sequence - (isLastAcknowledged ? 0 : 1);
  if (sequence <= 0) return false;
  if (sequence > other.stamp.sequence) return true;
  const [ours, theirs] = [spanAt(own, sequence), spanAt(other, sequence)];
  if (ours === undefined) return false;
  return theirs === undefined ? ours[0] > (other.spans[0]?.[0] ?? Infinity) : !isSameSpan(ours, theirs);
}
