// Brings a checkout to the point where it runs: installs what is missing, then builds what has changed.
// It writes to standard error only, so that `npm start --silent -- get KEY` prints the value alone.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { chmodSync, existsSync, lstatSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const readJson = (path) => JSON.parse(readFileSync(path, 'utf8'));
const { include, compilerOptions } = readJson('tsconfig.json');
const { outDir, tsBuildInfoFile } = compilerOptions;
// The suffix keeps it out of the package.
const STAMP = join(outDir, 'sources.tsbuildinfo');

function fail(message) {
  console.error(`mainz: ${message}`);
  process.exit(1);
}

function run(what, program, args) {
  console.error(`mainz: ${what}`);
  const { status, error } = spawnSync(program, args, { stdio: ['ignore', 2, 2] });
  if (status !== 0) fail(`${what} failed${error ? `: ${error.message}` : ''}`);
}

function filesUnder(path) {
  if (!existsSync(path)) return [];
  if (!statSync(path).isDirectory()) return [path];
  return readdirSync(path).flatMap((name) => filesUnder(join(path, name)));
}

function install() {
  const missing = Object.entries(readJson('package-lock.json').packages).find(([path, { version, optional }]) => {
    const manifest = join(path, 'package.json');
    return path !== '' && !optional && !(existsSync(manifest) && readJson(manifest).version === version);
  });
  if (missing === undefined) return;
  if (lstatSync('node_modules', { throwIfNoEntry: false })?.isSymbolicLink()) {
    fail(`${missing[0]} ${missing[1].version} is missing, and node_modules is a link that npm ci would empty`);
  }
  // The npm that runs this script passes its settings down, such as --omit=dev, --global or --dry-run.
  const settings = ['--include=dev', '--include=optional', '--no-global', '--location=project', '--no-dry-run'];
  run('installing the dependencies', 'npm', ['ci', '--prefix=.', '--ignore-scripts', '--no-audit', ...settings]);
}

const sources = include.flatMap(filesUnder).filter((path) => /(?<!\.d)\.ts$/.test(path));

function fingerprint() {
  const hash = createHash('sha256');
  for (const path of [...sources, 'tsconfig.json', 'package-lock.json', ...filesUnder(tsBuildInfoFile)]) {
    hash.update(`\0${path}\0`).update(readFileSync(path));
  }
  return hash.digest('hex');
}

/** tsc neither removes the output of a deleted source nor notices that an output is gone. */
function tidyOutput() {
  const outputs = sources.flatMap((path) =>
    ['.js', '.js.map', '.d.ts'].map((suffix) => join(outDir, path.slice(0, -3) + suffix)),
  );
  const wanted = new Set([...outputs, tsBuildInfoFile, STAMP]);
  for (const path of filesUnder(outDir)) if (!wanted.has(path)) rmSync(path);
  if (!outputs.every((path) => existsSync(path))) rmSync(tsBuildInfoFile, { force: true });
}

tidyOutput();
const built = existsSync(STAMP) && readFileSync(STAMP, 'utf8') === fingerprint();
// After a build, `npm ci --omit=dev` must not bring the compiler back.
if (!(built && process.argv.includes('--prepare'))) install();
if (!built) {
  // Checking the types is most of the time that a build takes, and `npm run typecheck` does it.
  run('building', process.execPath, ['node_modules/typescript/bin/tsc', '--noCheck']);
  writeFileSync(STAMP, fingerprint());
  chmodSync(readJson('package.json').bin.mainz, 0o755);
}
