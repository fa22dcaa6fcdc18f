/** The words that the generator's thread shares with the main thread. */
export const Board = {
  /** Rises with every request, and wraps. */
  progress: 0,
  nodeIsKilled: 1,
  mustClose: 2,
  hasClosed: 3,
} as const;

export function newBoard(): Int32Array {
  return new Int32Array(new SharedArrayBuffer(4 * Object.keys(Board).length));
}

export function raise(board: Int32Array, flag: number): void {
  Atomics.store(board, flag, 1);
  Atomics.notify(board, flag);
}
