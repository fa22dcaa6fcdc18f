import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createConnection, createServer } from 'node:net';
import { Worker } from 'node:worker_threads';
import { connect } from '../../dist/index.js';
import { loadUws } from '../../dist/net/gateway/uws-transport.js';
import { freeAddresses, node, settled } from '../support/cluster.js';

export const SERVE = { serve: '127.0.0.1:0', shards: 1, memoryLimitBytes: 256 << 20 };
const NODE_HOST = new URL('./node-host.js', import.meta.url);

export const HAS_UWS = loadUws() !== undefined;

/** A way to start a gateway for each transport that this Node.js has. Below an application's worker it is the built-in one. */
export const TRANSPORTS = {
  'the built-in transport': HAS_UWS ? gatewayInWorker : gateway,
  ...(HAS_UWS && { 'uWebSockets.js': gateway }),
};

async function gatewayInWorker(t, options) {
  const worker = new Worker(NODE_HOST, { argv: [JSON.stringify({ ...SERVE, ...options })] });
  t.after(() => worker.terminate());
  return (await once(worker, 'message'))[0];
}

export async function gateway(t, options) {
  return (await node(t, { ...SERVE, ...options })).gatewayAddress;
}

export async function client(t, addresses, options) {
  const connection = await connect(addresses, options);
  t.after(() => connection.close());
  return { connection, db: await connection.attach('test') };
}

/** Resolves once the process has sent its first message. */
export async function child(t, script, argument) {
  const process = fork(script, [JSON.stringify(argument)], { execArgv: [] });
  t.after(() => process.kill('SIGKILL'));
  const exited = once(process, 'exit');
  const died = exited.then((how) => Promise.reject(new Error(`${script} ended: ${how}`)));
  const [message] = await Promise.race([once(process, 'message'), died]);
  return { process, message, exited };
}

export async function nodeProcess(t, options) {
  const { process, message, exited } = await child(t, NODE_HOST, { ...SERVE, ...options });
  return { process, address: message, exited };
}

export async function clusterOfProcesses(t, optionsOfEach = [{}, {}, {}]) {
  const peers = await freeAddresses(optionsOfEach.length);
  const nodes = await Promise.all(optionsOfEach.map((each, i) => nodeProcess(t, { listen: peers[i], peers, ...each })));
  const connections = await Promise.all(nodes.map(({ address }) => connect(address)));
  try {
    await settled(connections);
  } finally {
    await Promise.all(connections.map((each) => each.close()));
  }
  return nodes;
}

/** A TCP relay that can lose the gateway's answers, and cut its connections. With `hidesEnd`, neither side learns that the other has closed. */
export async function relay(t, address) {
  const [host, port] = address.split(':');
  const sockets = new Set();
  const control = {
    losesAnswers: false,
    hidesEnd: false,

    cut: () => sockets.forEach((socket) => socket.destroy()),
  };
  const server = createServer({ noDelay: true }, (near) => {
    const far = createConnection({ host, port, noDelay: true });
    near.pipe(far);
    far.on('data', (bytes) => control.losesAnswers || near.write(bytes));
    const end = () => control.hidesEnd || [near, far].forEach((each) => each.destroy());
    for (const socket of [near, far]) {
      sockets.add(socket);
      socket.on('error', () => socket.destroy()).on('close', end);
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => {
    server.close();
    control.cut();
  });
  return Object.assign(control, { address: `127.0.0.1:${server.address().port}` });
}

export async function isBusy(db, key) {
  try {
    await (await db.fetchLocked(key, { timeoutMs: 0 })).unlock();
    return false;
  } catch (error) {
    if (error.code !== 'BUSY') throw error;
    return true;
  }
}

export function block(durationMs) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, durationMs);
}

export async function aborted(signal) {
  if (!signal.aborted) await once(signal, 'abort');
  return signal.reason;
}
