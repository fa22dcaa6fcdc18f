// A node in a process or worker of its own. It reports its gateway's address.
import { parentPort } from 'node:worker_threads';
import { startNode } from '../../dist/index.js';

const node = await startNode(JSON.parse(process.argv[2]));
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
