// npm run simulate -- COUNT [FIRST]   runs seeds FIRST to FIRST + COUNT - 1
// npm run simulate -- --replay SEED   runs one seed and prints what happens
// With --replicated NODES, the seeds are those of replicated databases and their clients, on so many nodes.
import { parseArgs } from 'node:util';
import { runSeed } from './random-run.js';
import { runReplicatedSeed } from './replicated/random-run.js';

const USAGE = 'usage: [--replicated NODES] COUNT [FIRST] | [--replicated NODES] --replay SEED';

const { values, positionals } = parseArgs({
  options: { replay: { type: 'string' }, replicated: { type: 'string' } },
  allowPositionals: true,
});
const [count, start, nodeCount] = [positionals[0] ?? 1000, positionals[1] ?? 0, values.replicated ?? 3].map(Number);
if (![count, start, nodeCount].every(Number.isInteger) || count < 1 || nodeCount < 3) throw new Error(USAGE);
const run = (seed, verbose) =>
  values.replicated === undefined ? runSeed(seed, { verbose }) : runReplicatedSeed(seed, { verbose, nodeCount });

if (values.replay !== undefined) {
  await run(Number(values.replay), true);
} else {
  // Only the first line of a failure is shown, and the runs make many errors.
  Error.stackTraceLimit = 0;
  let failed = 0;
  for (let done = 1; done <= count; done++) {
    const seed = start + done - 1;
    await run(seed, false).catch((error) => {
      failed++;
      console.log(`seed ${seed}: ${error.message.split('\n')[0].slice(0, 160)}`);
    });
    if (done % 5000 === 0) console.log(`${done} seeds, ${failed} failed`);
    // Lets the runtime free the shared buffers.
    await new Promise(setImmediate);
  }
  console.log(`${count - failed} passed, ${failed} failed`);
  process.exitCode = failed === 0 ? 0 : 1;
}
