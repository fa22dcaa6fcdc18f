import { createHash } from 'node:crypto';
import { open } from 'node:fs/promises';
import { MainzError } from '../../api/errors.js';
import { KEY_BYTES_MAX, VALUE_BYTES_MAX } from '../../api/limits.js';
import type { Entry } from '../../api/transaction.js';

/**
 * A backup, in format 1. Numbers are 32 bits, little-endian.
 *
 *   "mainz backup 1\n"
 *   for each record: the key's length, the value's length, the key, the value
 *   -1, the number of records, and the SHA-256 of all before it
 */
const FORMAT = 1;
const MAGIC = Buffer.from(`mainz backup ${FORMAT}\n`);
const END = -1;
const DIGEST_BYTES = 32;
const READ_BYTES = 1024 * 1024;

const pair = (a: number, b: number): Buffer => Buffer.from(Int32Array.of(a, b).buffer);

export async function* encodeBackup(entries: AsyncIterable<Entry>): AsyncGenerator<Uint8Array> {
  const hash = createHash('sha256');
  const hashed = (bytes: Uint8Array): Uint8Array => {
    hash.update(bytes);
    return bytes;
  };
  let count = 0;
  yield hashed(MAGIC);
  for await (const [key, value] of entries) {
    count++;
    yield hashed(Buffer.concat([pair(key.length, value.length), key, value]));
  }
  yield hashed(pair(END, count));
  yield hash.digest();
}

/** Throws at the first sign of damage. The checksum comes last, so read a file through once before trusting any of it. */
export async function* readBackup(path: string): AsyncGenerator<Entry> {
  const refuse = (why: string): MainzError => new MainzError('INVALID', `${path} ${why}`);
  const file = await open(path);
  const hash = createHash('sha256');
  let unread = Buffer.alloc(0);
  const fill = async (count: number): Promise<boolean> => {
    while (unread.length < count) {
      const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(Math.max(READ_BYTES, count - unread.length)));
      if (bytesRead === 0) return false;
      unread = Buffer.concat([unread, buffer.subarray(0, bytesRead)]);
    }
    return true;
  };
  const take = async (count: number): Promise<Buffer> => {
    if (!(await fill(count))) throw refuse('is damaged: it ends too early');
    const bytes = unread.subarray(0, count);
    unread = unread.subarray(count);
    hash.update(bytes);
    return bytes;
  };
  try {
    await fill(2 * MAGIC.length);
    const format = /^mainz backup (\d+)\r?\n/.exec(unread.toString('latin1', 0, 2 * MAGIC.length))?.[1];
    if (format === undefined) throw refuse('is not a mainz backup');
    if (Number(format) > FORMAT) throw refuse(`has format ${format}, which needs a later version of mainz`);
    if (!(await take(MAGIC.length)).equals(MAGIC))
      throw refuse('is damaged: it was copied as text, which changed its line ends');
    for (let count = 0; ; count++) {
      const lengths = await take(8);
      const [keyLength, valueLength] = [lengths.readUInt32LE(0), lengths.readUInt32LE(4)];
      if ((keyLength | 0) === END) {
        const digest = hash.copy().digest();
        if (valueLength !== count || !(await take(DIGEST_BYTES)).equals(digest) || (await fill(1)))
          throw refuse('is damaged: its checksum is wrong');
        return;
      }
      if (keyLength > KEY_BYTES_MAX || valueLength > VALUE_BYTES_MAX)
        throw refuse(`is damaged: record ${count + 1} has an impossible length`);
      yield [await take(keyLength), await take(valueLength)];
    }
  } finally {
    await file.close();
  }
}
