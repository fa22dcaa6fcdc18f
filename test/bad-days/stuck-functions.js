import { fsyncSync, openSync, writeSync } from 'node:fs';

const announce = () => writeSync(2, 'stuck\n');

export function spin() {
  announce();
  for (;;) performance.now();
}

/** On a disk that hangs, this thread cannot even be terminated. */
export function sync() {
  announce();
  fsyncSync(openSync(new URL(import.meta.url), 'r'));
}

export function wait() {
  announce();
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
}
