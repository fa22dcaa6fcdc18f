import { readdirSync } from 'node:fs';
import { inspect } from 'node:util';
import { packFields, unpackFields } from '../../dist/api/operations.js';
import { Random } from '../simulation/scheduler.js';
import { testSeed } from '../support/environment.js';

/** The runner gives a file 300 s, and runs two at a time. */
const FILE_SECONDS_MAX = 240;
const FILE_COUNT = readdirSync(new URL('.', import.meta.url)).filter((name) => name.endsWith('.test.js')).length;
const FILE_SECONDS = Math.min(FILE_SECONDS_MAX, (2 * Number(process.env.FUZZ_SECONDS ?? 0)) / FILE_COUNT);
if (!(FILE_SECONDS >= 0)) throw new Error('FUZZ_SECONDS must be a number of seconds');

const NUMBERS = [
  0,
  1,
  2,
  3,
  8,
  24,
  -1,
  -2,
  255,
  256,
  4097,
  65_535,
  65_536,
  2 ** 24 + 1,
  2 ** 30,
  2 ** 31 - 1,
  -(2 ** 31),
];
const WORDS = [
  '\0',
  '\n',
  '\r',
  '\t',
  ' ',
  '\x1b[2J',
  '\ufeff',
  '"',
  '\\',
  '%',
  '%00',
  '%ff',
  '/',
  '../',
  '#',
  '=',
  ',',
  ':',
];
WORDS.push('[', ']', '{', '}', '-1', '1e999', 'null', '__proto__', 'constructor', 'é', '💥', '9'.repeat(30));

/** What JavaScript says when a parser has trusted its input. */
export const RUNTIME_ERROR =
  /Cannot (read|convert|destructure|set)|is not (a function|iterable)|out of range|outside (the|buffer) bounds|Invalid (typed )?array|must be of type|broken invariant/;

function attempt(read) {
  try {
    return read();
  } catch {
    return undefined;
  }
}

/** Makes small changes to valid input. */
class Mutator extends Random {
  /** The latest inputs, for the report of a failure. */
  made = [];

  note(input) {
    if (this.made.push(input) > 8) this.made.shift();
    return input;
  }

  bytes(valid) {
    let bytes = Buffer.from(valid);
    do bytes = this.#change(bytes);
    while (this.chance(0.4));
    return this.note(bytes);
  }

  /** As `bytes`, but of the same length, so that the framing around them stays right. */
  inPlace(valid) {
    const bytes = Buffer.from(valid);
    do this.#overwrite(bytes);
    while (this.chance(0.3));
    return this.note(bytes);
  }

  #overwrite(bytes) {
    const at = this.below(bytes.length);
    const word = at & ~3;
    const choice = this.below(word + 4 <= bytes.length ? 4 : 2);
    if (choice === 0) bytes[at] ^= 1 << this.below(8);
    else if (choice === 1) bytes[at] = this.below(256);
    else if (choice === 2) bytes.writeInt32LE(this.pick(NUMBERS), word);
    else bytes.writeInt32LE((bytes.readInt32LE(word) + this.below(9) - 4) | 0, word);
    return bytes;
  }

  #change(bytes) {
    const at = this.below(bytes.length + 1);
    const end = at + 1 + this.below(16);
    const splice = (middle, from) => Buffer.concat([bytes.subarray(0, at), Buffer.from(middle), bytes.subarray(from)]);
    return this.pick([
      () => this.#overwrite(bytes),
      () => this.#overwrite(bytes),
      () => splice(this.pick(WORDS), at),
      () => splice(this.pick(WORDS), end),
      () => splice('', this.chance(0.7) ? end : bytes.length),
      () => splice(Buffer.concat(Array(this.pick([1, 2, 300])).fill(bytes.subarray(at, end))), at),
    ])();
  }

  /** A copy of a JSON value with one part changed, most often to something of its own type. */
  json(valid) {
    return this.note(this.#changeJson(valid));
  }

  /** Changes a frame's value at some depth: lists of fields and JSON keep their outer form. */
  value(valid = new Uint8Array()) {
    const json = attempt(() => JSON.parse(Buffer.from(valid)));
    if (json !== undefined && this.chance(0.9)) return Buffer.from(JSON.stringify(this.json(json)));
    const fields = attempt(() => unpackFields(valid)) ?? [];
    if (fields.length === 0 || this.chance(0.25)) return this.chance(0.5) ? this.inPlace(valid) : this.bytes(valid);
    const index = this.below(fields.length);
    if (this.chance(0.1)) return packFields(fields.toSpliced(index, 1));
    return packFields(fields.with(index, this.chance(0.1) ? undefined : this.value(fields[index])));
  }

  #changeJson(value) {
    if (this.chance(0.04)) return this.pick([null, true, 0, '', [], {}]);
    if (typeof value === 'boolean') return !value;
    if (typeof value === 'number') return this.pick([this.pick(NUMBERS), value + 1, value - 1, value + 0.5, 1e300]);
    if (typeof value === 'string') {
      const bytes = Buffer.from(value);
      const neighbour = value.replace(/\d/, (digit) => (Number(digit) + 1) % 3);
      return this.pick([neighbour, this.pick(WORDS), this.#change(bytes).toString()]);
    }
    if (value === null || Object.keys(value).length === 0) return this.pick([this.pick(WORDS), 1, [this.pick(WORDS)]]);
    const key = this.pick(Object.keys(value));
    if (!Array.isArray(value)) return { ...value, [key]: this.#changeJson(value[key]) };
    if (this.chance(0.3)) return this.pick([[], value.toSpliced(key, 1), [...value, value[key]], value.toReversed()]);
    return value.with(key, this.#changeJson(value[key]));
  }
}

/**
 * Runs `round(mutator)` `count` times, or with FUZZ_SECONDS for `fraction` of this file's time. Each round has its own
 * seed, and a failure names it, so that SEED=n starts with that round.
 */
export async function fuzz(t, { count, fraction = 1 }, round) {
  // The quick run repeats known rounds. Looking for new faults is the long run's job.
  const firstSeed = testSeed(t, FILE_SECONDS === 0 ? 1 : undefined);
  const endsAtMs = performance.now() + FILE_SECONDS * fraction * 1000;
  let done = 0;
  for (; done < count || performance.now() < endsAtMs; done++) {
    const mutator = new Mutator(firstSeed + done);
    try {
      await round(mutator, firstSeed + done);
    } catch (cause) {
      const inputs = mutator.made.map((input) =>
        Buffer.isBuffer(input) ? inspect(input.toString('latin1', 0, 600)) : JSON.stringify(input),
      );
      throw new Error(`SEED=${firstSeed + done} fails: ${cause.message}\nThe last inputs:\n${inputs.join('\n')}`, {
        cause,
      });
    }
  }
  t.diagnostic(`${done} rounds`);
}
