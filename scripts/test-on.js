// `node scripts/test-on.js VERSION [PATHS]` is `npm test -- PATHS` on another Node.js, which npm fetches into its cache.
import { spawnSync } from 'node:child_process';
import { delimiter, dirname } from 'node:path';

function fail(message) {
  console.error(`mainz: ${message}`);
  process.exit(1);
}

const [version = ''] = process.argv.splice(2, 1);
if (!/^\d+(\.\d+){0,2}$/.test(version)) fail('name a version of Node.js first, such as 24 or 22.12.0');

const spec = `node-${process.platform}-${process.arch}@${version}`;
const settings = ['--yes', '--prefer-offline', '--ignore-scripts', `--package=${spec}`];
const report = 'JSON.stringify([process.execPath, process.versions.node])';
const { status, stdout, error } = spawnSync('npm', ['exec', ...settings, '--', 'node', '-p', report], {
  stdio: ['ignore', 'pipe', 'inherit'],
  encoding: 'utf8',
});
if (status !== 0) fail(`fetching ${spec} failed${error ? `: ${error.message}` : ''}`);
const [execPath, found] = JSON.parse(stdout);
if (!`${found}.`.startsWith(`${version}.`)) fail(`${spec} gave Node.js ${found}, at ${execPath}`);

await import('./set-up.js');
console.error(`mainz: testing on Node.js ${found}`);
process.execPath = execPath;
process.env.PATH = `${dirname(execPath)}${delimiter}${process.env.PATH}`;
await import('./test.js');
