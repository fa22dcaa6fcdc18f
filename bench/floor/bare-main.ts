// The program of one process of a floor. It runs bare.ts on a worker thread, as a node runs a shard.
import { answerCalls } from '../child.js';
import { generatorPool } from '../generator-pool.js';
import type * as bare from './bare.js';

const pool = generatorPool(new URL('./bare.js', import.meta.url));

const calls: typeof bare = {
  relay: (task) => pool.run(task, { name: 'relay' }),
  listenForReplies: () => pool.run({}, { name: 'listenForReplies' }),
  dialEach: (task) => pool.run(task, { name: 'dialEach' }),
  drive: (task) => pool.run(task, { name: 'drive' }),
};

answerCalls(calls);
