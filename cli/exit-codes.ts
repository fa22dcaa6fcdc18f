import { constants } from 'node:os';
import { type ErrorCode, MainzError } from '../api/errors.js';

/** Failures follow sysexits.h, as flock(1) does, which leaves the small numbers for answers. */
export const EXIT = {
  no: 1,
  notServing: 2,
  usage: 64,
  refused: 65,
  unavailable: 69,
  failed: 70,
  tryAgain: 75,
  unauthorized: 77,
  cannotRun: 126,
  notFound: 127,
} as const;

const EXIT_BY_ERROR: Record<ErrorCode, number> = {
  BUSY: EXIT.tryAgain,
  TIMEOUT: EXIT.tryAgain,
  LOCK_LOST: EXIT.tryAgain,
  UNAVAILABLE: EXIT.unavailable,
  CLOSED: EXIT.unavailable,
  CONDITION_FAILED: EXIT.refused,
  TOO_LARGE: EXIT.refused,
  FULL: EXIT.refused,
  UNAUTHORIZED: EXIT.unauthorized,
  INVALID: EXIT.usage,
};

export function exitCodeOf(error: unknown): number {
  return error instanceof MainzError ? EXIT_BY_ERROR[error.code] : EXIT.failed;
}

export function exitCodeOfSignal(signal: NodeJS.Signals): number {
  return 128 + constants.signals[signal];
}
