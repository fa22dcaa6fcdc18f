import { Child } from '../child.js';
import type { Scope } from '../scope.js';
import type { NodeCalls } from './node-main.js';

/** A node in a process of its own. */
export class NodeProcess extends Child<NodeCalls> {
  constructor(scope: Scope) {
    super(scope, new URL('./node-main.js', import.meta.url));
  }
}
