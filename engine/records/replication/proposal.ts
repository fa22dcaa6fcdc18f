import { MainzError, unknownOutcome } from '../../../api/errors.js';
import { NO_ROOM } from '../../../api/replication.js';
import type { Frame, Slice } from '../../wire/frame.js';
import type { Hold } from './hold.js';

/** A replicated record's next state. It takes effect at the owner once the backups have it (invariants H1 and H2). */
export class Proposal {
  /** `change` may be refused. `undo` follows such a refusal, and `refresh` sends the state as it is. */
  kind: 'change' | 'undo' | 'refresh' = 'change';
  /** The hold that stays if it is refused. */
  fallback: Hold | undefined = undefined;
  triggers = false;
  answersDue = 0;
  wasRefused = false;
  /** The nodes that it was sent to in earlier generations. Undefined until it has been sent in one. */
  earlierNodes: number[] | undefined = undefined;
  /** Hold writes that came meanwhile. */
  waiting: Frame[] | undefined = undefined;

  constructor(
    /** Undefined leaves the value as it is. It must not be lent. */
    readonly value: Slice | undefined,
    readonly hold: Hold | undefined,
    /** `full`: the value is unchanged everywhere. `unknown`: this node has been excluded. */
    readonly onEnd: (outcome: Outcome) => void,
  ) {}
}

export type Outcome = 'done' | 'full' | 'unknown';

export function errorOf(outcome: Exclude<Outcome, 'done'>): MainzError {
  return outcome === 'full'
    ? new MainzError('FULL', NO_ROOM)
    : unknownOutcome('UNAVAILABLE', 'this node was excluded before the backups had confirmed the change');
}
