import { refusalBy } from '../../api/error-traits.js';
import { MainzError, messageOf } from '../../api/errors.js';
import { valueBytes } from '../../api/input.js';
import { CallMode, type Field, textOf, unpackFields } from '../../api/operations.js';
import type { CallOutcome } from '../../api/record-functions.js';
import type { Bytes } from '../../api/types.js';
import { FILES_FUNCTION } from '../files/requests.js';
import { runFileRequest } from '../files/file-function.js';
import type { Caller, Effect } from './function-types.js';

export type FunctionTable = ReadonlyMap<string, (value: Field, data: Uint8Array, key: Uint8Array) => unknown>;

/** `request` is the value of `Operation.call`. Throws `MainzError`, and has then changed nothing. */
export function runFunction(
  functions: FunctionTable,
  request: Field,
  key: Uint8Array,
  value: Field,
  caller: Caller,
): Effect {
  const [modeField, nameField, data] = unpackFields(request);
  const name = textOf(nameField);
  if (data === undefined) throw new MainzError('INVALID', 'a malformed call');
  if (name === FILES_FUNCTION) return runFileRequest(value, data, caller);
  const run = functions.get(name);
  if (run === undefined) {
    throw new MainzError(
      'INVALID',
      `the record's owner has no function ${JSON.stringify(name.slice(0, 100))}; see the functions option`,
    );
  }
  let answer: unknown;
  try {
    // Copies, so that a function cannot change what is stored except by its answer.
    answer = run(value?.slice(), new Uint8Array(data), key);
    if (answer instanceof Promise) {
      answer.catch(() => {});
      throw new Error('it must be synchronous');
    }
    if (answer !== false) return effectOf(modeField?.[0], answer, value, data);
  } catch (error) {
    if (error instanceof MainzError && error.code === 'TOO_LARGE') throw error;
    throw new MainzError('CONDITION_FAILED', `the function ${name} failed: ${messageOf(error).slice(0, 1000)}`);
  }
  throw refusalBy(name);
}

function effectOf(mode: number | undefined, answer: unknown, value: Field, data: Uint8Array): Effect {
  if (mode === CallMode.conditionalAppend) {
    if (answer !== true) throw new Error('it must return true or false');
    return {
      value: valueBytes(value === undefined ? data : Buffer.concat([value, data])),
      result: undefined,
      trigger: false,
    };
  }
  if (mode === CallMode.removeAndTrigger) {
    const rest = valueBytes(answer as Bytes);
    return { value: rest.length === 0 ? null : rest, result: undefined, trigger: true };
  }
  if (answer !== undefined && (typeof answer !== 'object' || answer === null || answer instanceof Uint8Array)) {
    throw new Error('it must return { value, result, trigger } or nothing');
  }
  const outcome: CallOutcome = answer ?? {};
  return {
    value: outcome.value === undefined || outcome.value === null ? outcome.value : valueBytes(outcome.value),
    result: outcome.result === undefined ? undefined : valueBytes(outcome.result),
    trigger: outcome.trigger === true,
  };
}
