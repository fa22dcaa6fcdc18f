import { appendFile } from 'node:fs/promises';
import { MainzError, messageOf } from '../api/errors.js';

export function showProgress(line: string): void {
  process.stderr.write(`${line}\n`);
}

/** Fails before the measuring and not after it, and keeps what the file holds until there are new results. */
export async function checkWritable(path: string | undefined): Promise<void> {
  try {
    if (path !== undefined) await appendFile(path, '');
  } catch (cause) {
    throw new MainzError('INVALID', `cannot write the results: ${messageOf(cause)}`, { cause });
  }
}
