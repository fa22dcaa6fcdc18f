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
});
export type Hello = z.infer<typeof helloSchema>;

/** In the place of the listener's hello. */
export const refusalSchema = z.object({
  refused: textSchema,
  /** `starting`: fatal to a node that has not served yet. */
  fatal: z.enum(['never', 'starting', 'always']),
});
export type Refusal = z.infer<typeof refusalSchema>;

export interface ControlSettings {
  hello: Hello;
  peerKey: Uint8Array | undefined;
  leaseMs: number;
  /** The address to dial from, so that peers and firewalls see the one that they know. */
  localAddress: string | undefined;
  isEstablished(): boolean;
}
