import { type ErrorCode, MainzError } from './errors.js';

/** What a frame says of an error besides its code and message, as bits of one word. */
export const enum Trait {
  /** Set with every error. A node of the first release leaves the word 0. */
  stated = 1,
  outcomeUnknown = 2,
  refusal = 4,
}

/** A record function's `false`. Only that is worth waiting out; an exception is not. */
export class FunctionRefusal extends MainzError {}

/** Clients of the first release know it by this message. */
export function refusalBy(name: string): FunctionRefusal {
  return new FunctionRefusal('CONDITION_FAILED', `the function ${name} refused`);
}

export function traitsOf(error: unknown): number {
  if (error instanceof FunctionRefusal) return Trait.stated | Trait.refusal;
  return error instanceof MainzError && error.outcomeUnknown ? Trait.stated | Trait.outcomeUnknown : Trait.stated;
}

export function errorWithTraits(code: ErrorCode, message: string, sentTraits: number): MainzError {
  const traits = (sentTraits & Trait.stated) === 0 ? traitsInFirstRelease(message) : sentTraits;
  if ((traits & Trait.refusal) !== 0) return new FunctionRefusal(code, message);
  return new MainzError(code, message, { outcomeUnknown: (traits & Trait.outcomeUnknown) !== 0 });
}

/** The one place that reads an error's text, since nodes of the first release say these things in no other way. */
function traitsInFirstRelease(message: string): number {
  if (message.startsWith('the outcome is unknown')) return Trait.outcomeUnknown;
  const isRefusal = message.startsWith('the function ') && message.endsWith(' refused');
  return isRefusal && !message.includes(' failed: ') ? Trait.refusal : 0;
}
