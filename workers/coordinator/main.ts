import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { MainzError, messageOf, toPlainError } from '../../api/errors.js';
import { ListenError } from '../../net/address.js';
import type { Credentials } from '../node/credentials.js';
import { Coordinator } from './coordinator.js';
import { type CoordinatorData, type FromCoordinator, KEEP_ALIVE_MS, type ToCoordinatorThread } from './protocol.js';
import { acquireResources, type CleanUps, type Resources } from './resources.js';

// A leave takes up to 8 s on a sick node. With these two and the starter's wait, it has ended within 12 s.
const STOP_TIMEOUT_MS = 1500;
const CLEAN_UP_TIMEOUT_MS = 1000;

const starter = parentPort as MessagePort;
const { settings, sessionPort } = workerData as CoordinatorData;
const tell = (message: FromCoordinator): void => starter.postMessage(message);
const cleanUps: CleanUps = { soon: [], afterShards: [] };
const leaving = new AbortController();
const askedToLeave = once(leaving.signal, 'abort');
let coordinator: Coordinator | undefined;
let keepAlive: NodeJS.Timeout | undefined;
let hasEnded = false;

function startKeepAlive(): void {
  keepAlive ??= setInterval(tell, KEEP_ALIVE_MS, { kind: 'keepAlive' });
}

function runAll(steps: (() => unknown)[]): Promise<unknown> {
  return Promise.allSettled(steps.map(async (step) => step()));
}

/** A node that fails runs its shutdown scripts only now. They get their time, unless someone waits for the end. */
async function untilStopIsOverdue(): Promise<void> {
  if (settings.eventScripts !== undefined) await Promise.race([askedToLeave, sleep(settings.scriptTimeoutMs)]);
  await sleep(STOP_TIMEOUT_MS);
}

async function end(failure: MainzError | undefined): Promise<void> {
  if (hasEnded) return;
  hasEnded = true;
  startKeepAlive();
  const option = failure instanceof ListenError ? failure.option : undefined;
  tell({ kind: 'ending', error: failure && toPlainError(failure), option });
  const stopped = runAll([() => coordinator?.stop(failure)]);
  const overdue = untilStopIsOverdue();
  const hasStopped = await Promise.race([stopped.then(() => true), overdue.then(() => false)]);
  // A cluster lock's file system may hang.
  const cleanedUp = runAll(hasStopped ? [...cleanUps.soon, ...cleanUps.afterShards] : cleanUps.soon);
  await Promise.race([cleanedUp, overdue.then(() => sleep(CLEAN_UP_TIMEOUT_MS))]);
  clearInterval(keepAlive);
  tell({ kind: 'ended', hasStopped });
  if (!hasStopped) await stopped.then(() => runAll(cleanUps.afterShards));
  // This ends the thread, not the process.
  process.exit(0);
}

function fail(cause: unknown): void {
  void end(
    cause instanceof MainzError
      ? cause
      : new MainzError('UNAVAILABLE', `the coordinator failed: ${messageOf(cause)}`, { cause }),
  );
}

function leave(): void {
  leaving.abort();
  if (hasEnded) return;
  startKeepAlive();
  // A start may be waiting for a name server.
  if (coordinator === undefined) void end(undefined);
  else coordinator.leave();
}

async function start(): Promise<Resources> {
  const resources = await acquireResources(settings, cleanUps);
  if (hasEnded) return resources;
  coordinator = new Coordinator(settings, resources, {
    onServing: (gatewayAddress) => tell({ kind: 'serving', gatewayAddress }),
    onEnd: (failure) => {
      end(failure);
    },
  });
  coordinator.sessions.open(sessionPort);
  return resources;
}

function useCredentials(credentials: Credentials, { links }: Resources): void {
  links.peerKeys = credentials.peerKeys;
  coordinator?.shards.tellAll({ kind: 'credentials', credentials });
  coordinator?.gateways.noteCredentials(credentials);
}

process.on('uncaughtException', fail);
const started = start().catch(fail);
starter.on('message', async (message: ToCoordinatorThread) => {
  if (message.kind === 'leave') return leave();
  const resources = await started;
  if (resources === undefined) return;
  if (message.kind === 'credentials') useCredentials(message.credentials, resources);
  else if (message.kind === 'log') resources.log[message.level](message.message);
});
