import { execFile } from 'node:child_process';
import { accessSync, constants } from 'node:fs';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';

const PROGRAM_TIMEOUT_MS = 120_000;

/** This machine lacks something that a peer needs. The row then shows our figure alone. */
export class MissingPeer extends Error {
  constructor(readonly needs: string) {
    super(`needs ${needs}`);
  }
}

export function requirePrograms(...names: string[]): void {
  const missing = names.filter((name) => !isOnPath(name));
  if (missing.length > 0) throw new MissingPeer(missing.join(', '));
}

export function isOnPath(name: string): boolean {
  const paths = name.includes('/') ? [name] : (process.env.PATH ?? '').split(delimiter).map((at) => join(at, name));
  return paths.some((path) => {
    try {
      accessSync(path, constants.X_OK);
      return true;
    } catch {
      return false;
    }
  });
}

export async function outputOf(program: string, args: readonly string[], env = process.env): Promise<string> {
  const { stdout } = await promisify(execFile)(program, args, { env, timeout: PROGRAM_TIMEOUT_MS });
  return stdout.trim();
}
