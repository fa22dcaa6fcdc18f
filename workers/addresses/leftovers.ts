import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { MainzError } from '../../api/errors.js';

const FORMAT = 1;
const NAME = 'addresses.json';

/** The addresses that the last run may have left on the host. The configuration need not list them any more. */
export function readLeftovers(dataDir: string | undefined): string[] {
  if (dataDir === undefined || !existsSync(join(dataDir, NAME))) return [];
  const path = join(dataDir, NAME);
  let noted: { format?: unknown; addresses?: unknown } | null;
  try {
    noted = JSON.parse(readFileSync(path, 'utf8')) as typeof noted;
  } catch {
    // Only a crash of the host tears the file, and that takes the addresses with it.
    return [];
  }
  if (noted?.format === FORMAT && Array.isArray(noted.addresses)) return noted.addresses.map(String);
  throw new MainzError(
    'INVALID',
    `${path} is not of format ${FORMAT}; remove its addresses from the host, and then it`,
  );
}

export function noteLeftovers(dataDir: string | undefined, addresses: string[]): void {
  if (dataDir === undefined) return;
  const path = join(dataDir, NAME);
  writeFileSync(`${path}.new`, JSON.stringify({ format: FORMAT, addresses }), { mode: 0o600 });
  renameSync(`${path}.new`, path);
}
