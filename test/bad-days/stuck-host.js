// An application whose node has a shard that is stuck. It closes the node, and then ends by itself.
import { once } from 'node:events';
import { startNode } from '../../dist/index.js';

const functions = new URL('stuck-functions.js', import.meta.url).href;
const node = await startNode({ functions, serve: '127.0.0.1:0', shards: 1, memoryLimitBytes: 64 << 20 });
const call = (await node.attach('jobs')).call('k', 'wait').catch((error) => error.name);
process.on('exit', (code) => console.log(`exit ${code}`));
await once(process.stdin.resume(), 'end');
await node.close();
console.log(await call, (await node.closed)?.code);
process.exitCode = 7;
