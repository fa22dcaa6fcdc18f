// Runs test files side by side, each under a test runner of its own, and adds their reports up. One runner for all would
// take the files in alphabetical order and at one priority, and from Node.js 24 on would wait for ever for one that hangs.
import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { constants, setPriority } from 'node:os';
import { stripVTControlCharacters } from 'node:util';
import { isClockless, longestFirst, nextFile } from './test-schedule.js';

/** For each file, and so for each test. */
export const TIMEOUT_MS = 300_000;
/** A file at the lowest priority may get next to no time until the others have ended. */
const CLOCKLESS_TIMEOUT_MS = 1_500_000;
/** Lets the runner report its own timeout, and then lets the file end its daemons. */
const GRACE_MS = 10_000;
const COUNTS = ['tests', 'suites', 'pass', 'fail', 'cancelled', 'skipped', 'todo'];
const SUMMARY = new RegExp(`^${COUNTS.map((name) => `ℹ ${name} (\\d+)\n`).join('')}ℹ duration_ms .*\n`, 'm');

export const RUNNER = ['--enable-source-maps', '--test'];
// Inherited from an outer test run, this variable would make the runner skip every file and pass.
export const RUNNER_ENV = { ...process.env, NODE_TEST_CONTEXT: undefined };

const secondsSince = (startMs) => Math.round((performance.now() - startMs) / 1000);

function lowerPriority(pid) {
  try {
    setPriority(pid, constants.priority.PRIORITY_LOW);
    // Linux may share the processor between sessions first, and each file and each daemon has a session of its own.
    writeFileSync(`/proc/${pid}/autogroup`, String(constants.priority.PRIORITY_LOW));
  } catch {
    // The file then runs as any other does.
  }
}

function start(file, options) {
  const startMs = performance.now();
  const timeoutMs = isClockless(file) ? CLOCKLESS_TIMEOUT_MS : TIMEOUT_MS;
  const args = [...RUNNER, `--test-timeout=${timeoutMs}`, '--test-reporter=spec', ...options, file];
  const runner = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'pipe'], env: RUNNER_ENV, detached: true });
  if (isClockless(file)) lowerPriority(runner.pid);
  let output = '';
  for (const stream of [runner.stdout, runner.stderr]) {
    stream.setEncoding('utf8').on('data', (text) => {
      output += text;
    });
  }

  const signal = (name) => {
    try {
      process.kill(-runner.pid, name);
    } catch (error) {
      if (error.code !== 'ESRCH') throw error;
    }
  };
  let isLate = false;
  const timers = [
    setTimeout(() => {
      isLate = true;
      signal('SIGTERM');
    }, timeoutMs + GRACE_MS),
    setTimeout(() => signal('SIGKILL'), timeoutMs + 2 * GRACE_MS),
  ];
  const ended = new Promise((resolve) => {
    runner.on('close', (code, signalName) => {
      timers.forEach(clearTimeout);
      const [report, ...rest] = stripVTControlCharacters(output).split(SUMMARY);
      const counts = rest.slice(0, COUNTS.length).map(Number);
      const hasPassed = code === 0 && !isLate && counts.length > 0;
      const how = isLate ? `did not end within ${timeoutMs / 1000} s` : `ended with ${code ?? signalName}`;
      const failure = hasPassed ? undefined : `✖ ${file} ${how}\n${rest.slice(COUNTS.length).join('')}`;
      resolve({ file, report: `ℹ ${file}: ${secondsSince(startMs)} s\n${report}`, counts, failure });
    });
  });
  return { signal, ended };
}

/** Prints each file's report as it ends, and then the totals and the failures. Resolves with whether all passed. */
export async function runFiles(files, options) {
  const startMs = performance.now();
  const waiting = longestFirst(files);
  const running = new Map();
  const results = [];
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(name, () => {
      waiting.length = 0;
      for (const { signal } of running.values()) signal('SIGTERM');
    });
  }
  process.on('exit', () => running.forEach(({ signal }) => signal('SIGTERM')));

  while (waiting.length > 0 || running.size > 0) {
    const file = nextFile(waiting, [...running.keys()]);
    if (file !== undefined) {
      waiting.splice(waiting.indexOf(file), 1);
      running.set(file, start(file, options));
      continue;
    }
    const result = await Promise.race([...running.values()].map(({ ended }) => ended));
    running.delete(result.file);
    results.push(result);
    process.stdout.write(result.report);
  }

  for (const [i, name] of COUNTS.entries()) {
    console.log(`ℹ ${name} ${results.reduce((sum, { counts }) => sum + (counts[i] ?? 0), 0)}`);
  }
  console.log(`ℹ duration_ms ${Math.round(performance.now() - startMs)}`);
  const failures = results.flatMap(({ failure }) => failure ?? []);
  for (const failure of failures) console.log(`\n${failure}`);
  return failures.length === 0 && results.length === files.length;
}
