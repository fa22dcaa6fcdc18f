// `npm run perf -- COMMAND`. See docs/internals/profiling.md.
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Argument, Command, InvalidArgumentError } from 'commander';
import { messageOf } from '../api/errors.js';
import { measureLocality } from '../bench/scale/locality.js';
import { withScope } from '../bench/scope.js';
import { allocations, cpu, deopts } from './profiles.js';
import { short } from './short.js';
import { syscalls } from './syscalls.js';
import { warmUp, WORKLOADS } from './workloads.js';

const EXIT_SHORT = 1;
const EXIT_ERROR = 2;
const QUICK_HELP = 'a small run, to see that it works';
// The compiler leaves the file where it is, outside dist/.
const RECORDED_RESULTS = fileURLToPath(new URL('../../perf/results.json', import.meta.url));

function parseCount(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError('Give a whole number from 1.');
  return Number(text);
}

const program = new Command('npm run perf --').exitOverride(({ exitCode }) => process.exit(exitCode && EXIT_ERROR));

for (const [name, profile, description] of [
  ['cpu', cpu, 'CPU time, by kind of thread and function'],
  ['allocations', allocations, 'bytes allocated for each operation, by kind of thread and site'],
  ['syscalls', syscalls, 'system calls and wake-ups for each operation'],
  ['deopts', deopts, 'deoptimisations after the warm-up'],
] as const) {
  program
    .command(name)
    .description(description)
    .addArgument(new Argument('<workload>').choices(Object.keys(WORKLOADS)))
    .option('--top <count>', 'lines for each kind of thread', parseCount, 12)
    .option('--quick', QUICK_HELP, false)
    .action(async (workload: string, { top, quick }: { top: number; quick: boolean }) => {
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
  .action((path: string = RECORDED_RESULTS) => {
    // npm runs a script in the package's folder, and says where it was called.
    const { text, isShort } = short(resolve(process.env.INIT_CWD ?? '.', path));
    process.stdout.write(text);
    if (isShort) process.exitCode = EXIT_SHORT;
  });

program
  .command('scaling')
  .description('throughput, CPU time and messages by nodes, shards and locality, as Markdown')
  .option('--quick', QUICK_HELP, false)
  .action(async ({ quick }: { quick: boolean }) => {
    for await (const text of measureLocality(quick)) process.stdout.write(text);
  });

await program.parseAsync().catch((error: unknown) => {
  console.error(`perf: ${messageOf(error)}`);
  process.exit(EXIT_ERROR);
});
