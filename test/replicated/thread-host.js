// A worker thread with a connection to each node. It runs the checks that it is told to.
import { parentPort, workerData } from 'node:worker_threads';
import { connectThread } from '../../dist/index.js';
import { check } from './calls.js';

const connections = await Promise.all(workerData.map((port) => connectThread(port)));
parentPort.on('message', (name) =>
  check(name, 'a worker thread', connections).then(
    () => parentPort.postMessage(null),
    (error) => parentPort.postMessage(error.stack),
  ),
);
