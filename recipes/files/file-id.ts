import { MainzError } from '../../api/errors.js';

/** As `fs.stat` gives them. The device must have the same number on every node. */
export interface FileId {
  dev: number | bigint;
  ino: number | bigint;
}

export function unsigned64(input: number | bigint, what: string): bigint {
  const value = Number.isSafeInteger(input) ? BigInt(input) : input;
  if (typeof value !== 'bigint' || BigInt.asUintN(64, value) !== value) {
    throw new MainzError('INVALID', `${what} must be a whole number from 0 to 2^64 - 1, and a bigint from 2^53 on`);
  }
  return value;
}

export function keyOfFile(file: FileId): Uint8Array {
  return new Uint8Array(BigUint64Array.of(unsigned64(file?.dev, 'dev'), unsigned64(file?.ino, 'ino')).buffer);
}
