/** The order is part of the wire protocols: add codes at the end. */
export const ERROR_CODES = [
  'BUSY',
  'TIMEOUT',
  'LOCK_LOST',
  'UNAVAILABLE',
  'CONDITION_FAILED',
  'TOO_LARGE',
  'FULL',
  'UNAUTHORIZED',
  'INVALID',
  'CLOSED',
] as const;

export type ErrorCode = (typeof ERROR_CODES)[number];

/** Every failure that mainz reports. The `code` is stable; the message is for people. */
export class MainzError extends Error {
  override readonly name = 'MainzError';
  /** True if the call may have taken effect all the same. */
  readonly outcomeUnknown: boolean;

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: { cause?: unknown; outcomeUnknown?: boolean },
  ) {
    super(message, options);
    this.outcomeUnknown = options?.outcomeUnknown === true;
  }
}

/** The reason with which a draining gateway ends a wait. A call that fails with this very error has had no effect. */
export const RECALLED = new MainzError('UNAVAILABLE', 'the gateway is draining, and has handed the call back');

/** For a call that may have taken effect. Clients of the first release know that by how the message starts. */
export function unknownOutcome(code: ErrorCode, why: string): MainzError {
  return new MainzError(code, `the outcome is unknown: ${why}`, { outcomeUnknown: true });
}

/** For a call that may have taken effect before `reason` ended it. The reason may be that of a caller's signal. */
export function inDoubtAfter(reason: unknown): MainzError {
  if (reason instanceof MainzError && reason.outcomeUnknown) return reason;
  const error = unknownOutcome(reason instanceof MainzError ? reason.code : 'TIMEOUT', messageOf(reason));
  error.cause = reason;
  return error;
}

/** Not `FULL`, which promises that the record is unchanged. */
export function droppedResult(): MainzError {
  return unknownOutcome(
    'UNAVAILABLE',
    'the function ran, but its result was dropped, since the caller has too much to read',
  );
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** An error in a form that survives `postMessage` and JSON. */
export interface PlainError {
  code: ErrorCode;
  message: string;
  /** Left out unless it is true. */
  outcomeUnknown?: boolean;
}

export function toPlainError(error: unknown): PlainError {
  if (!(error instanceof MainzError)) return { code: 'UNAVAILABLE', message: messageOf(error) };
  const { code, message, outcomeUnknown } = error;
  return outcomeUnknown ? { code, message, outcomeUnknown } : { code, message };
}

export function fromPlainError(error: PlainError): MainzError {
  return new MainzError(error.code, error.message, { outcomeUnknown: error.outcomeUnknown });
}
