import { getEnvironmentData, isMainThread, setEnvironmentData } from 'node:worker_threads';
import { exitWithoutThreads } from '../libc.js';

/**
 * Node.js aborts the process if a worker is stopped from outside while uWebSockets.js has sockets open in it, and a
 * thread that exits stops its workers so. Each thread above a shard therefore has the sockets closed before it exits.
 * Workers inherit the guards of the threads above them as environment data.
 */
const NAME = 'mainz:gateway-exit-guards';
const EXITING = 0;
const OPEN_COUNT = 1;
const WAIT_MS_MAX = 5000;

let ownGuard: Int32Array | undefined;

function guards(): Int32Array[] {
  return (getEnvironmentData(NAME) as Int32Array[] | undefined) ?? [];
}

function addGuard(): void {
  const words = new Int32Array(new SharedArrayBuffer(8));
  ownGuard = words;
  setEnvironmentData(NAME, [...guards(), words]);
  process.on('exit', function onExit(code) {
    Atomics.store(words, EXITING, 1);
    Atomics.notify(words, EXITING);
    const endsAtMs = performance.now() + WAIT_MS_MAX;
    while (Atomics.load(words, OPEN_COUNT) > 0 && performance.now() < endsAtMs) Atomics.wait(words, EXITING, 1, 1);
    if (!isMainThread || Atomics.load(words, OPEN_COUNT) === 0) return;
    // A shard is stuck. The process ends as it was about to, but for stopping that thread.
    const listeners = process.listeners('exit');
    for (const listener of listeners.slice(listeners.indexOf(onExit) + 1)) listener(code);
    exitWithoutThreads(Number(process.exitCode ?? code));
  });
}

/**
 * For the application's thread, before it starts a node that serves. An application's worker can be terminated without
 * notice, so it gets no guard, and the gateways below it use the built-in transport.
 */
export function closeGatewaysOnExit(): void {
  if (!isMainThread) setEnvironmentData(NAME, []);
  else if (guards().length === 0) addGuard();
}

/** For a thread of ours that starts shards, and may die of an exception. */
export function extendExitGuard(): void {
  if (isExitGuarded()) addGuard();
}

/** For a thread that has started shards. If false, to terminate one may abort the process. */
export function mayTerminateShards(): boolean {
  return ownGuard === undefined || Atomics.load(ownGuard, OPEN_COUNT) === 0;
}

export function isExitGuarded(): boolean {
  return !isMainThread && guards().length > 0;
}

/** Runs `open`, and `close` before this thread or one above it exits. Returns a function that closes earlier. */
export function guardExit(open: () => void, close: () => void): () => void {
  const above = guards();
  let isOpen = true;
  const closeOnce = (): void => {
    if (!isOpen) return;
    isOpen = false;
    process.off('exit', closeOnce);
    close();
    for (const words of above) Atomics.sub(words, OPEN_COUNT, 1);
  };
  for (const words of above) Atomics.add(words, OPEN_COUNT, 1);
  process.on('exit', closeOnce);
  for (const words of above) {
    const wait = Atomics.waitAsync(words, EXITING, 0);
    if (wait.async) void wait.value.then(closeOnce);
    else closeOnce();
  }
  try {
    if (isOpen) open();
  } catch (error) {
    closeOnce();
    throw error;
  }
  return closeOnce;
}
