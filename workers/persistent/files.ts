import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { messageOf } from '../../api/errors.js';

const VERIFIER = fileURLToPath(new URL('./verify-main.js', import.meta.url));
const DESCRIPTOR_RETRY_MS = 100;
const DESCRIPTOR_TRIES_MAX = 80;

/** The folder of the copies, in a data directory. */
export const COPIES_FOLDER = 'persistent';
/** The manifest's name while commits may have gone past the node. A rename needs no room. */
export const BEHIND_MANIFEST = 'manifest.behind.json';

/** A digest, so that no name can leave the directory or depend on how a file system spells it. */
export function fileNameOf(name: string): string {
  return `${createHash('sha256').update(name).digest('hex').slice(0, 32)}.mdb`;
}

/** A process that has run out of descriptors gets some back as its gateway sheds clients, so that is no failed disk. */
export async function withDescriptor<T>(open: () => T | Promise<T>): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await open();
    } catch (error) {
      // LMDB has only the C library's words.
      if (tries === DESCRIPTOR_TRIES_MAX || !/too many open files|file table overflow/i.test(messageOf(error)))
        throw error;
      await sleep(DESCRIPTOR_RETRY_MS);
    }
  }
}

/** The names of the databases in these files, as far as the first that is damaged, and what is wrong with that. */
export function verify(paths: string[]): Promise<{ names: string[]; damage?: string }> {
  if (paths.length === 0) return Promise.resolve({ names: [] });
  return new Promise((resolve) => {
    const env = { ...process.env, NODE_OPTIONS: '' };
    execFile(process.execPath, [VERIFIER, ...paths], { env }, (error, output, complaint) => {
      const names = output
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line) as string);
      if (names.length === paths.length) return resolve({ names });
      resolve({
        names,
        damage: error?.signal ? `reading it ended in ${error.signal}` : complaint.trim().slice(0, 200),
      });
    });
  });
}
