import { libc } from '../../net/libc.js';

const SYSTEM_CALLS: Partial<Record<string, { get: number; set: number }>> = {
  x64: { get: 315, set: 314 },
  arm64: { get: 275, set: 274 },
};
const ATTRIBUTES_BYTES = 48;
const POLICY_AT = 4;
const RUNTIME_AT = 24;
const SCHED_OTHER = 0;
const SLICE_NS = 100_000n;

/**
 * Asks Linux, from 6.12 on, to run this thread in short slices. It gets no more of the processor for that, but when it
 * wakes it goes before a busy thread, instead of waiting a millisecond or more for that thread's slice to end.
 */
export function askForShortSlices(): void {
  const calls = process.platform === 'linux' ? SYSTEM_CALLS[process.arch] : undefined;
  if (calls === undefined) return;
  const syscall = libc('long syscall(long, long, void *, long, long)');
  const attributes = Buffer.alloc(ATTRIBUTES_BYTES);
  if (syscall(calls.get, 0, attributes, ATTRIBUTES_BYTES, 0) !== 0) return;
  if (attributes.readUInt32LE(POLICY_AT) !== SCHED_OTHER) return;
  attributes.writeBigUInt64LE(SLICE_NS, RUNTIME_AT);
  syscall(calls.set, 0, attributes, 0, 0);
}
