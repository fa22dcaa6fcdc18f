// Runs the test files under the paths given, by default all. Options such as --test-name-pattern=x go to Node.js.
import { spawn } from 'node:child_process';
import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { runFiles, RUNNER, RUNNER_ENV, TIMEOUT_MS } from './test-files.js';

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

// With these options, the report or the order is Node.js's own business.
if (options.some((option) => /reporter|concurrency|coverage|shard|watch|inspect/.test(option.split('=')[0]))) {
  const settings = [...RUNNER, '--test-concurrency=2', `--test-timeout=${TIMEOUT_MS}`];
  if (!options.some((option) => option.startsWith('--test-reporter='))) settings.push('--test-reporter=spec');
  const runner = spawn(process.execPath, [...settings, ...options, ...new Set(files)], {
    stdio: 'inherit',
    env: RUNNER_ENV,
  });
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => runner.kill(signal));
  runner.on('exit', (code) => {
    process.exitCode = code ?? 1;
  });
} else {
  process.exitCode = (await runFiles([...new Set(files)], options)) ? 0 : 1;
}
