// A node in a process or worker of its own. It reports its gateway's address.
import { once } from 'node:events';
import { parentPort, Worker } from 'node:worker_threads';
import { startNode } from '../../dist/index.js';

/** `inWorker` makes a process's gateway use the built-in transport. */
async function start({ inWorker, ...options }) {
  if (!inWorker) return startNode(options);
  const worker = new Worker(new URL(import.meta.url), { argv: [JSON.stringify(options)] });
  return { gatewayAddress: (await once(worker, 'message'))[0], close: () => worker.terminate() };
}

const node = await start(JSON.parse(process.argv[2]));
if (parentPort !== null) parentPort.postMessage(node.gatewayAddress);
else {
  process.on('disconnect', () => process.exit(1));
  process.on('message', async (ending) => {
    if (ending === 'exit') process.exit(7);
    if (ending === 'throw') throw new Error('this crash is part of a test');
    await node.close();
    process.channel.unref();
  });
  process.send(node.gatewayAddress);
}
