import type { Server, Socket } from 'node:net';
import { createRequire } from 'node:module';
import type Koffi from 'koffi';

type Native = (...parameters: unknown[]) => number;

let loaded: { koffi: typeof Koffi; libc: ReturnType<typeof Koffi.load> } | undefined;
const functions = new Map<string, Native>();

/** Loaded on first use, so that a client needs no native code. */
export function ffi(): NonNullable<typeof loaded> {
  if (loaded !== undefined) return loaded;
  const koffi = createRequire(import.meta.url)('koffi') as typeof Koffi;
  loaded = { koffi, libc: koffi.load(null) };
  return loaded;
}

/** A function of the C library, by its C prototype. */
export function libc(prototype: string): Native {
  let native = functions.get(prototype);
  if (native === undefined) {
    native = ffi().libc.func(prototype) as Native;
    functions.set(prototype, native);
  }
  return native;
}

export function descriptorOf(socket: Socket | Server): number {
  return (socket as unknown as { _handle: { fd: number } })._handle.fd;
}

const F_DUPFD_CLOEXEC = process.platform === 'darwin' ? 67 : 1030;

/** Returns -1 if it cannot, as when descriptors have run out or there is no native module. */
export function duplicateDescriptor(descriptor: number): number {
  try {
    return libc('int fcntl(int, int, ...)')(descriptor, F_DUPFD_CLOEXEC, 'int', 0);
  } catch {
    return -1;
  }
}

/** Takes a connection away from this thread's event loop, so that another thread can open it. Returns -1 if it cannot. */
export function detachDescriptor(socket: Socket): number {
  const duplicate = duplicateDescriptor(descriptorOf(socket));
  socket.destroy();
  return duplicate;
}

const LOCK_EX_NB = 6;

/** The lock lasts until the descriptor is closed. */
export function tryFlock(descriptor: number): boolean {
  return libc('int flock(int, int)')(descriptor, LOCK_EX_NB) === 0;
}

/** Ends the process at once. `process.exit` waits for every thread, and one may hang in a loop, a lookup or a sync. */
export function exitWithoutThreads(code: number): never {
  libc('void _exit(int)')(code);
  return process.exit(code);
}
