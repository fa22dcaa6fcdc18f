import { MainzError } from './errors.js';
import { DATABASE_NAME_BYTES_MAX, DURATION_MS_MAX, KEY_BYTES_MAX, VALUE_BYTES_MAX } from './limits.js';
import type { Bytes, LockOptions } from './types.js';

const LONE_SURROGATE = /\p{Surrogate}/u;

function toBytes(input: Bytes, what: string, bytesMax: number): Uint8Array {
  const bytes = typeof input === 'string' ? Buffer.from(input) : input;
  if (!(bytes instanceof Uint8Array)) {
    throw new MainzError('INVALID', `a ${what} must be a string or a Uint8Array, not ${typeof input}`);
  }
  if (bytes.length > bytesMax) {
    throw new MainzError('TOO_LARGE', `the ${what} has ${bytes.length} bytes, and the limit is ${bytesMax}`);
  }
  return bytes;
}

export function keyBytes(key: Bytes): Uint8Array {
  const bytes = toBytes(key, 'key', KEY_BYTES_MAX);
  // UTF-8 turns every lone surrogate into U+FFFD, so two different keys would share a record.
  if (typeof key === 'string' && bytes.length !== key.length && LONE_SURROGATE.test(key)) {
    throw new MainzError('INVALID', 'the key has a lone surrogate, which UTF-8 cannot encode; pass a Uint8Array');
  }
  return bytes;
}

export function valueBytes(value: Bytes): Uint8Array {
  return toBytes(value, 'value', VALUE_BYTES_MAX);
}

const LENT_CHARACTERS_MAX = 256;

/** Encodes short strings into one buffer. A new buffer for each costs a client more than all else in a call. */
class LentText {
  private readonly buffer = Buffer.allocUnsafeSlow(3 * LENT_CHARACTERS_MAX);
  private readonly byLength = new Array<Uint8Array | undefined>(this.buffer.length + 1).fill(undefined);

  /** Undefined unless it is a short string. */
  of(input: Bytes): Uint8Array | undefined {
    if (typeof input !== 'string' || input.length > LENT_CHARACTERS_MAX) return undefined;
    const length = this.buffer.write(input);
    this.byLength[length] ??= this.buffer.subarray(0, length);
    return this.byLength[length];
  }
}

const lentKeys = new LentText();
const lentValues = new LentText();

/** As `keyBytes`, for a backend's call that follows at once. The bytes last until the next key. */
export function lentKeyBytes(key: Bytes): Uint8Array {
  const bytes = lentKeys.of(key);
  return bytes !== undefined && bytes.length === key.length ? bytes : keyBytes(key);
}

export function lentValueBytes(value: Bytes): Uint8Array {
  return lentValues.of(value) ?? valueBytes(value);
}

export function checkDatabaseName(name: string): void {
  const valid =
    typeof name === 'string' &&
    /^[^/\\\p{Control}\p{Surrogate}]+$/u.test(name) &&
    !/^\.\.?$/.test(name) &&
    Buffer.byteLength(name) <= DATABASE_NAME_BYTES_MAX;
  if (!valid) {
    throw new MainzError(
      'INVALID',
      `a database's name is 1 to ${DATABASE_NAME_BYTES_MAX} bytes of text without slashes or control characters, and not "." or ".."`,
    );
  }
}

const NO_OPTIONS: LockOptions = Object.freeze({});

/** Throws the signal's reason if it has aborted already. An infinite timeout becomes none. */
export function checkOptions(options: LockOptions | undefined): LockOptions {
  if (options === undefined) return NO_OPTIONS;
  if (typeof options !== 'object' || options === null) throw new MainzError('INVALID', 'options must be an object');
  const { timeoutMs, leaseMs, signal } = options;
  if (timeoutMs === Infinity) return checkOptions({ leaseMs, signal });
  if (timeoutMs !== undefined) checkDuration('timeoutMs', timeoutMs, 0);
  if (leaseMs !== undefined) checkDuration('leaseMs', leaseMs, 1);
  if (signal !== undefined) {
    if (!(signal instanceof AbortSignal)) throw new MainzError('INVALID', 'signal must be an AbortSignal');
    signal.throwIfAborted();
  }
  return options;
}

function checkDuration(name: string, valueMs: number, minimumMs: number): void {
  if (typeof valueMs !== 'number' || !(valueMs >= minimumMs && valueMs <= DURATION_MS_MAX)) {
    throw new MainzError('INVALID', `${name} must be a number from ${minimumMs} to ${DURATION_MS_MAX}`);
  }
}
