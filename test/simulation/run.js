// npm run simulate -- COUNT [FIRST]   runs seeds FIRST to FIRST + COUNT - 1
// npm run simulate -- --replay SEED   runs one seed and prints what happens
import { runSeed } from './random-run.js';

const [first, second] = process.argv.slice(2);
if (first === '--replay') {
  await runSeed(Number(second), { verbose: true });
} else {
  const [count, start] = [Number(first ?? 1000), Number(second ?? 0)];
  if (!(Number.isInteger(count) && count > 0 && Number.isInteger(start)))
    throw new Error('usage: COUNT [FIRST] | --replay SEED');
  let failed = 0;
  for (let done = 1; done <= count; done++) {
    const seed = start + done - 1;
    await runSeed(seed).catch((error) => {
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
