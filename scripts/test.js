// Runs the test files under the paths given, by default all. Options such as --test-name-pattern=x go to Node.js.
import { spawn } from 'node:child_process';
import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';

// Node.js 20 and 22 apply it to each file as well as to each test.
const TIMEOUT_MS = 300_000;

function testFiles(path) {
  if (!existsSync(path)) return [];
  if (!statSync(path).isDirectory()) return [path];
  return readdirSync(path, { recursive: true })
    .filter((name) => name.endsWith('.test.js'))
    .sort()
    .map((name) => join(path, name));
}

const args = process.argv.slice(2);
const options = args.filter((arg) => arg.startsWith('-'));
const paths = args.filter((arg) => !arg.startsWith('-'));
const files = (paths.length > 0 ? paths : ['test']).flatMap((path) => {
  const found = testFiles(path);
  if (found.length > 0) return found;
  console.error(`mainz: there are no tests at ${path}`);
  return process.exit(1);
});

// Most files wait for leases and daemons. More than two at a time would miss their leases on two cores.
const settings = ['--enable-source-maps', '--test', '--test-concurrency=2', `--test-timeout=${TIMEOUT_MS}`];
if (!options.some((option) => option.startsWith('--test-reporter='))) settings.push('--test-reporter=spec');
const runner = spawn(process.execPath, [...settings, ...options, ...new Set(files)], {
  stdio: 'inherit',
  // Inherited from an outer test run, this variable would make the runner skip every file and pass.
  env: { ...process.env, NODE_TEST_CONTEXT: undefined },
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => runner.kill(signal));
runner.on('exit', (code) => {
  process.exitCode = code ?? 1;
});
