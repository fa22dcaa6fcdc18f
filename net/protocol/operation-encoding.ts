import type { Frame } from '../../engine/wire/frame.js';
import { OPERATION_SHIFT } from './frames.js';

// A `perform` frame has its operation's number in the upper four bits of the flags. If the number needs more, those
// bits are 0 and the value starts with the number, in 32 bits. An older gateway refuses that as the unknown operation 0.
const SHORT_NUMBER_MAX = 15;
const NUMBER_BYTES = 4;

export function operationFlags(operation: number): number {
  return operation > SHORT_NUMBER_MAX ? 0 : operation << OPERATION_SHIFT;
}

export function operationValue(operation: number, argument: Uint8Array): Uint8Array {
  if (operation <= SHORT_NUMBER_MAX) return argument;
  const value = Buffer.allocUnsafe(NUMBER_BYTES + argument.length);
  value.writeInt32LE(operation);
  value.set(argument, NUMBER_BYTES);
  return value;
}

/** 0 if the frame names none. Each number has one encoding, so a small one in the value does not count. */
export function operationOf({ flags, value }: Frame): number {
  const short = flags >> OPERATION_SHIFT;
  if (short !== 0 || value.length < NUMBER_BYTES) return short;
  const extended = value.memory.words[value.at];
  return extended > SHORT_NUMBER_MAX ? extended : 0;
}

/** A view of the frame's value, without the operation's number. */
export function argumentOf({ value }: Frame, operation: number): Uint8Array {
  return operation > SHORT_NUMBER_MAX ? value.view().subarray(NUMBER_BYTES) : value.view();
}
