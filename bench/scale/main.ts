// Measures at the usual size and at a much larger one, and prints a Markdown table for each thing that grows.
import { Argument, Command } from 'commander';
import { messageOf } from '../../api/errors.js';
import { withScope } from '../scope.js';
import { measureBackups } from './backups.js';
import { measureClients } from './clients.js';
import { FULL_EFFORT, QUICK_EFFORT } from './effort.js';
import { type Figure, formatComparison } from './figures.js';
import { measureNodes } from './nodes.js';
import { measureRecords } from './records.js';

const DIMENSIONS = {
  records: { measure: measureRecords, sizes: [1_000_000, 10_000_000], quickSizes: [500, 5000] },
  clients: { measure: measureClients, sizes: [500, 5000], quickSizes: [5, 50] },
  nodes: { measure: measureNodes, sizes: [3, 9], quickSizes: [2, 3] },
  backups: { measure: measureBackups, sizes: [100_000, 1_000_000], quickSizes: [500, 5000] },
};
type Dimension = keyof typeof DIMENSIONS;
const ALL = Object.keys(DIMENSIONS) as Dimension[];

async function compare(named: Dimension[], { quick, leaseMs }: { quick?: boolean; leaseMs?: number }): Promise<void> {
  const effort = { ...(quick ? QUICK_EFFORT : FULL_EFFORT) };
  effort.leaseMs = leaseMs ?? effort.leaseMs;
  for (const name of named.length > 0 ? named : ALL) {
    const dimension = DIMENSIONS[name];
    const sizes = quick ? dimension.quickSizes : dimension.sizes;
    const figures: Figure[][] = [];
    try {
      for (const size of sizes) {
        console.error(`measuring ${size} ${name}`);
        figures.push(await withScope((scope) => dimension.measure(scope, size, effort)));
      }
      console.log(formatComparison(name, sizes, figures));
    } catch (error) {
      console.error(`${sizes[figures.length]} ${name} failed: ${messageOf(error)}`);
      process.exitCode = 1;
    }
  }
}

await new Command('node dist/bench/scale/main.js')
  .addArgument(new Argument('[dimensions...]', 'what grows; by default each in turn').choices(ALL))
  .option('--quick', 'tiny sizes, whose figures mean little')
  .option('--lease-ms <ms>', 'a longer lease, for a machine that has other work', Number)
  .action(compare)
  .parseAsync();
