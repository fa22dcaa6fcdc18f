import { closeSync, constants, fsyncSync, ftruncateSync, linkSync, openSync } from 'node:fs';
import { renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';

// The thread that writes `node.json`. libuv's pool would do, but an application's own jobs may queue there for seconds.

export interface StateFileData {
  file: string;
  directoryDescriptor: number;
  /** Its element is 1 once the directory is no longer this node's. */
  closed: Int32Array;
}

/** The answer to each content that the thread is sent: null once it is on disk. */
export type StateFileFailure = { code: string | undefined; message: string } | null;

const { file, directoryDescriptor, closed } = workerData as StateFileData;
const [spare, old] = [`${file}.new`, `${file}.old`];
const isClosed = (): boolean => Atomics.load(closed, 0) === 1;
/** The last swap of the two files is on disk, so the spare is surely not `node.json` after a power loss. */
let isSwapSynced = false;

function syncSwap(): void {
  if (!isClosed()) fsyncSync(directoryDescriptor);
  isSwapSynced = true;
}

function writeSpare(content: Buffer): void {
  const names = statSync(spare, { throwIfNoEntry: false })?.nlink ?? 0;
  // A copy that was made with hard links shares it.
  if (names > 1) rmSync(spare);
  if (names === 1 && !isSwapSynced) syncSwap();
  if (isClosed()) return;
  const descriptor = openSync(spare, constants.O_WRONLY | constants.O_CREAT, 0o600);
  try {
    writeFileSync(descriptor, content);
    ftruncateSync(descriptor, content.length);
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
}

/** Not every file system has hard links. */
function keepOld(): boolean {
  rmSync(old, { force: true });
  try {
    linkSync(file, old);
    return true;
  } catch {
    return false;
  }
}

/**
 * A crash leaves the old file or the new one. The old one is kept as a spare and overwritten next time, so that a
 * full disk still has room for a new generation.
 */
function save(content: string): StateFileFailure {
  try {
    writeSpare(Buffer.from(content));
    const isKept = !isClosed() && keepOld();
    // A write that hung must not replace the file of the node's next run.
    if (isClosed()) return null;
    isSwapSynced = false;
    renameSync(spare, file);
    if (isKept) renameSync(old, spare);
    syncSwap();
    return null;
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    return { code, message };
  }
}

const port = parentPort as MessagePort;
port.on('message', (content: string) => port.postMessage(save(content)));
