import { spawnSync } from 'node:child_process';
import { readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { PROTOCOL } from '../../dist/engine/cluster/view.js';
import { ROOT, succeed } from '../cli/command.js';
import { temporaryDirectory } from '../support/environment.js';

/** Every release whose programs, clusters and files today's code must go on working with. */
export const RELEASES = [
  { name: 'the first release', commit: 'bdd16743bf09f04eee5b0c5f9a113c9cb06170d7', protocol: '1.0' },
];

/** As `needs`: a shallow clone or an unpacked archive lacks the commit. */
export function needsHistory({ commit }) {
  if (spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: ROOT }).status === 0) return false;
  const missing = `git and the repository's history back to ${commit.slice(0, 7)}; try git fetch --unshallow`;
  if (process.env.CI) throw new Error(`CI lacks ${missing}`);
  return `needs ${missing}`;
}

/** A build's command, library and file locks. Its own manifest says where they are, since folders move between releases. */
async function load(folder, protocol) {
  const { exports } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const module = (name) => import(pathToFileURL(join(folder, exports[name].default)));
  const [library, files] = await Promise.all([module('.'), module('./files')]);
  return { folder, main: join(folder, 'dist/cli/main.js'), protocol, library, files };
}

export const today = await load(ROOT, `${PROTOCOL.major}.${PROTOCOL.minor}`);

/** Builds a release from the history, with this checkout's dependencies and compiler. */
export async function build({ commit, protocol }) {
  const folder = temporaryDirectory();
  const archive = join(folder, 'release.tar');
  await succeed('git', ['archive', '--output', archive, commit], { cwd: ROOT });
  await succeed('tar', ['-xf', archive], { cwd: folder });
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
  const compiler = ['node_modules/typescript/bin/tsc', '--noCheck', '--declaration', 'false'];
  await succeed(process.execPath, compiler, { cwd: folder });
  return load(folder, protocol);
}
