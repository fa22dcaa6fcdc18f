// The program of a `Child`.
import { askOwnThreads } from './inspector.js';

// An exit would wait for the threads, and nothing here is worth keeping.
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));

const calls = { ...(await import(process.argv[2])), askOwnThreads };

process.on('message', async ({ name, args }) => {
  try {
    process.send({ result: await calls[name](...args) });
  } catch (error) {
    process.send({ failure: error.message });
  }
});
