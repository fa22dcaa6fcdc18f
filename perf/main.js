// `npm run perf -- COMMAND`. See docs/internals/profiling.md.
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Argument, Command, InvalidArgumentError } from 'commander';
import { withScope } from '../dist/bench/scope.js';
import { allocations, cpu, deopts } from './profiles.js';
import { scaling } from './scaling.js';
import { short } from './short.js';
import { syscalls } from './syscalls.js';
import { warmUp, WORKLOADS } from './workloads.js';

const EXIT_SHORT = 1;
const EXIT_ERROR = 2;
const QUICK = ['--quick', 'a small run, to see that it works'];

function parseCount(text) {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('Give a whole number from 1.');
  return Number(text);
}

const program = new Command('npm run perf --').exitOverride(({ exitCode }) => process.exit(exitCode && EXIT_ERROR));

for (const [name, profile, description] of [
  ['cpu', cpu, 'CPU time, by kind of thread and function'],
  ['allocations', allocations, 'bytes allocated for each operation, by kind of thread and site'],
  ['syscalls', syscalls, 'system calls and wake-ups for each operation'],
  ['deopts', deopts, 'deoptimisations after the warm-up'],
]) {
  program
    .command(name)
    .description(description)
    .addArgument(new Argument('<workload>').choices(Object.keys(WORKLOADS)))
    .option('--top <count>', 'lines for each kind of thread', parseCount, 12)
    .option(...QUICK)
    .action(async (workload, { top, quick }) => {
      const text = await withScope((scope) =>
        profile((forkOptions) => warmUp(scope, workload, quick, forkOptions), { top, scope }),
      );
      process.stdout.write(text);
    });
}

program
  .command('short')
  .description('the rows of a result of `mainz bench --json` that fall short of their targets')
  .argument('[result]', 'by default perf/results.json')
  .action((path = fileURLToPath(new URL('results.json', import.meta.url))) => {
    // npm runs a script in the package's folder, and says where it was called.
    const { text, isShort } = short(resolve(process.env.INIT_CWD ?? '.', path));
    process.stdout.write(text);
    if (isShort) process.exitCode = EXIT_SHORT;
  });

program
  .command('scaling')
  .description('throughput, CPU time and messages by nodes, shards and locality, as Markdown')
  .option(...QUICK)
  .action(async ({ quick }) => {
    for await (const text of scaling(quick)) process.stdout.write(text);
  });

await program.parseAsync().catch((error) => {
  console.error(`perf: ${error.message}`);
  process.exit(EXIT_ERROR);
});
