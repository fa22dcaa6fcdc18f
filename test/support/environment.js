import { randomInt } from 'node:crypto';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';

function hasProgram(name) {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/sbin'];
  return folders.some((folder) => existsSync(join(folder, name)));
}

/** The `skip` option for a test that needs these programs. In CI a missing one fails the test file. */
export function needs({ programs = [], root = false }) {
  const missing = programs.filter((name) => !hasProgram(name));
  if (root && process.getuid?.() !== 0) missing.push('root');
  if (missing.length === 0) return false;
  if (process.env.CI) throw new Error(`CI lacks ${missing.join(', ')}`);
  return `needs ${missing.join(', ')}`;
}

/** The seed of a randomised test. It is printed, and SEED=n replays it. */
export function testSeed(t, usual = randomInt(2 ** 31)) {
  const seed = Number(process.env.SEED ?? usual);
  t.diagnostic(`SEED=${seed}`);
  return seed;
}

const temporaryDirectories = [];
process.on('exit', () => temporaryDirectories.forEach((path) => rmSync(path, { recursive: true, force: true })));

/** A directory that lasts as long as the test file runs. */
export function temporaryDirectory() {
  const path = mkdtempSync(join(tmpdir(), 'mainz-'));
  temporaryDirectories.push(path);
  return path;
}
