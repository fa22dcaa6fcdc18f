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

/** For a call that may have taken effect. Clients of the first release know that by how the message starts. */
export function unknownOutcome(code: ErrorCode, why: string): MainzError {
  return new MainzError(code, `the outcome is unknown: ${why}`, { outcomeUnknown: true });
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** An error in a form that survives `postMessage` and JSON. */
export interface PlainError {
  code: ErrorCode;
  message: string;
}

export function toPlainError(error: unknown): PlainError {
  return { code: error instanceof MainzError ? error.code : 'UNAVAILABLE', message: messageOf(error) };
}

export function fromPlainError(error: PlainError): MainzError {
  return new MainzError(error.code, error.message);
}
