/** For what must hold whatever the input. A failure stops the node, which is safer than going on. */
export function assert(condition: boolean, what: string): asserts condition {
  if (!condition) throw new Error(`broken invariant: ${what}`);
}
