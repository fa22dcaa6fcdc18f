import { z } from 'zod';
import { textSchema } from '../../engine/cluster/view.js';

/** The first line in each direction on a link between coordinators. */
export const helloSchema = z.object({
  name: textSchema,
  incarnation: textSchema,
  address: textSchema,
  /** Null while a joining node has not learnt it. */
  cluster: textSchema.nullable(),
  /** "a majority", or the kind of cluster lock. Nodes that differ could each form a cluster. */
  arbiter: textSchema,
  /** From a dialler: the address by which it came. */
  dialled: textSchema.optional(),
  /** From a dialler that wants the listener's hello, and no link. */
  probe: z.boolean().optional(),
  /** From a listener: whether it holds a lease now. */
  serving: z.boolean().optional(),
});
export type Hello = z.infer<typeof helloSchema>;

/** In the place of the listener's hello. */
export const refusalSchema = z.object({
  refused: textSchema,
  /** `starting`: fatal to a node that has not served yet. */
  fatal: z.enum(['never', 'starting', 'always']),
});
export type Refusal = z.infer<typeof refusalSchema>;

export interface LinkSettings {
  /** The key of the secret, then that of the previous one. None for links in the clear. A reload replaces them. */
  peerKeys: readonly Uint8Array[];
  /** The address to dial from, so that peers and firewalls see the one that they know. */
  localAddress: string | undefined;
}

export interface ControlSettings {
  hello: Hello;
  links: LinkSettings;
  leaseMs: number;
  isEstablished(): boolean;
  isServing(): boolean;
}
