// Reaches every thread of this process through the main thread's inspector, so the nodes need no hooks and no port.
import { Session } from 'node:inspector/promises';

const session = new Session();
const workers = new Map();
const pending = new Map();
let attached;
let lastId = 0;

function attach() {
  session.connect();
  session.on('NodeWorker.attachedToWorker', ({ params }) => {
    workers.set(params.sessionId, /mainz (shard|coordinator)/.exec(params.workerInfo.title)?.[1] ?? 'load');
  });
  session.on('NodeWorker.receivedMessageFromWorker', ({ params }) => {
    const reply = JSON.parse(params.message);
    pending.get(reply.id)?.(reply);
    pending.delete(reply.id);
  });
  return session.post('NodeWorker.enable', { waitForDebuggerOnStart: false });
}

async function askWorker(sessionId, method, params) {
  const id = ++lastId;
  const reply = new Promise((resolve) => pending.set(id, resolve));
  await session.post('NodeWorker.sendMessageToWorker', { sessionId, message: JSON.stringify({ id, method, params }) });
  const { result, error } = await reply;
  if (error !== undefined) throw new Error(`${method}: ${error.message}`);
  return result;
}

/** The main thread's answer has no `kind`. */
export async function askOwnThreads(method, params = {}) {
  await (attached ??= attach());
  return Promise.all([
    session.post(method, params).then((result) => ({ result })),
    ...[...workers].map(async ([sessionId, kind]) => ({ kind, result: await askWorker(sessionId, method, params) })),
  ]);
}
