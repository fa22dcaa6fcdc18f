import { setTimeout as sleep } from 'node:timers/promises';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { MainzError, messageOf, toPlainError } from '../../api/errors.js';
import { Coordinator } from './coordinator.js';
import type { CoordinatorData, FromCoordinator } from './protocol.js';
import { acquireResources } from './resources.js';

const CLEAN_UP_TIMEOUT_MS = 5000;

const starter = parentPort as MessagePort;
const { settings, sessionPort } = workerData as CoordinatorData;
const tell = (message: FromCoordinator): void => starter.postMessage(message);
const cleanUps: (() => unknown)[] = [];
let coordinator: Coordinator | undefined;
let hasEnded = false;

async function end(failure: MainzError | undefined): Promise<void> {
  if (hasEnded) return;
  hasEnded = true;
  if (failure !== undefined) tell({ kind: 'failed', error: toPlainError(failure) });
  await coordinator?.stop(failure);
  // A cluster lock's file system may hang.
  await Promise.race([Promise.allSettled(cleanUps.map(async (cleanUp) => cleanUp())), sleep(CLEAN_UP_TIMEOUT_MS)]);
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

process.on('uncaughtException', fail);
try {
  const started = new Coordinator(settings, await acquireResources(settings, cleanUps), {
    onServing: (gatewayAddress) => tell({ kind: 'serving', gatewayAddress }),
    onEnd: (failure) => void end(failure),
  });
  coordinator = started;
  started.sessions.open(sessionPort);
  starter.on('message', () => started.leave());
} catch (error) {
  fail(error);
}
