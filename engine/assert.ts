/**
 * For what must hold whatever the input. A failure stops the node, which is safer than going on. `what` starts with the
 * invariant's number in docs/internals/invariants.md, where it has one.
 */
export function assert(condition: boolean, what: string): asserts condition {
  if (!condition) throw new Error(`broken invariant: ${what}`);
}
