// Reaches every thread of this process through the main thread's inspector, so the nodes need no hooks and no port.
import type { HeapProfiler, Profiler, Runtime } from 'node:inspector';
import { Session } from 'node:inspector/promises';

/** The inspector's commands that the profiles use, and what each returns. */
export interface InspectorResults {
  'Profiler.enable': unknown;
  'Profiler.start': unknown;
  'Profiler.stop': Profiler.StopReturnType;
  'HeapProfiler.startSampling': unknown;
  'HeapProfiler.stopSampling': HeapProfiler.StopSamplingReturnType;
  'Runtime.evaluate': Runtime.EvaluateReturnType;
}

interface WorkerReply {
  id: number;
  result?: unknown;
  error?: { message: string };
}

const session = new Session();
/** The kind of each worker thread, by the id of its inspector session. */
const workers = new Map<string, string>();
const pending = new Map<number, (reply: WorkerReply) => void>();
let attached: Promise<void> | undefined;
let lastId = 0;

function attach(): Promise<void> {
  session.connect();
  session.on('NodeWorker.attachedToWorker', ({ params }) => {
    workers.set(params.sessionId, /mainz (shard|coordinator)/.exec(params.workerInfo.title)?.[1] ?? 'load');
  });
  session.on('NodeWorker.receivedMessageFromWorker', ({ params }) => {
    const reply = JSON.parse(params.message) as WorkerReply;
    pending.get(reply.id)?.(reply);
    pending.delete(reply.id);
  });
  return session.post('NodeWorker.enable', { waitForDebuggerOnStart: false });
}

async function askWorker(sessionId: string, method: string, params: object): Promise<unknown> {
  const id = ++lastId;
  const reply = new Promise<WorkerReply>((resolve) => pending.set(id, resolve));
  await session.post('NodeWorker.sendMessageToWorker', { sessionId, message: JSON.stringify({ id, method, params }) });
  const { result, error } = await reply;
  if (error !== undefined) throw new Error(`${method}: ${error.message}`);
  return result;
}

/** The main thread's answer has no `kind`. */
export async function askOwnThreads(method: string, params: object): Promise<{ kind?: string; result: unknown }[]> {
  attached ??= attach();
  await attached;
  return Promise.all([
    session.post(method, params).then((result: unknown) => ({ result })),
    ...[...workers].map(async ([sessionId, kind]) => ({ kind, result: await askWorker(sessionId, method, params) })),
  ]);
}
