import type { Range } from './requests.js';

/** The bits of a Windows access mask that matter to sharing. Generic rights must have been mapped to these. */
export const Access = {
  readData: 0x1,
  writeData: 0x2,
  appendData: 0x4,
  execute: 0x20,
  readAttributes: 0x80,
  writeAttributes: 0x100,
  delete: 0x10000,
  synchronize: 0x100000,
} as const;

export const Share = { none: 0, read: 0x1, write: 0x2, delete: 0x4, all: 0x7 } as const;

export interface Mode {
  access: number;
  share: number;
}

/** The share bits that other opens must have for this access to be allowed. */
function sharingNeededBy(access: number): number {
  const reads = access & (Access.readData | Access.execute) ? Share.read : 0;
  const writes = access & (Access.writeData | Access.appendData) ? Share.write : 0;
  return reads | writes | (access & Access.delete ? Share.delete : 0);
}

/** An open that neither reads, writes nor deletes takes no part in sharing, whatever it declines to share. */
export function modesConflict(a: Mode, b: Mode): boolean {
  const [neededByA, neededByB] = [sharingNeededBy(a.access), sharingNeededBy(b.access)];
  return neededByA !== 0 && neededByB !== 0 && ((neededByA & ~b.share) | (neededByB & ~a.share)) !== 0;
}

/** Such an open breaks no oplock. */
export function isAttributesOnly(access: number): boolean {
  return (access & ~(Access.readAttributes | Access.writeAttributes | Access.synchronize)) === 0;
}

/** An empty range meets only a range that has bytes on both sides of it. */
function overlap(a: Range, b: Range): boolean {
  const [startA, startB] = [BigInt(a.offset), BigInt(b.offset)];
  return startA < startB + BigInt(b.length) && startB < startA + BigInt(a.length);
}

/** A handle may put a shared lock on top of its own exclusive one, but never an exclusive lock on top of anything. */
export function blocksLock(held: Range, wanted: Range, isSameHandle: boolean): boolean {
  return overlap(held, wanted) && (wanted.exclusive || (held.exclusive && !isSameHandle));
}

/** A shared lock bars every write, its holder's too. An exclusive one bars other handles altogether. */
export function blocksTransfer(held: Range, bytes: Range, writes: boolean, isSameHandle: boolean): boolean {
  return bytes.length !== '0' && overlap(held, bytes) && (held.exclusive ? !isSameHandle : writes);
}
