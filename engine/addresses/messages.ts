import { z } from 'zod';
import { CONNECTIONS_MAX, PUBLIC_ADDRESSES_MAX } from '../../api/limits.js';
import { generationSchema, textSchema } from '../cluster/view.js';

export const PINS_MAX = 4 * PUBLIC_ADDRESSES_MAX;
export const PROBLEM_CHARACTERS_MAX = 300;

const addressSchema = z.string().max(45);
const serialSchema = z.int().min(0);

/** What a node says about one address that it knows. */
const offerSchema = z.object({
  address: addressSchema,
  prefixLength: z.int().min(0).max(128),
  /** `lastResort`: it has lately failed to take the address. */
  willing: z.enum(['yes', 'lastResort', 'no']),
  isHome: z.boolean(),
  /** From `taking` on, the address may be on its interface. */
  phase: z.enum(['claiming', 'taking', 'held', 'releasing']).nullable(),
  interface: z.string().max(15).nullable(),
  problem: z.string().max(PROBLEM_CHARACTERS_MAX).nullable(),
});

/** An administrator's choice of a holder: one run of a node, or null once that is over. The highest serial counts. */
const pinSchema = z.object({ address: addressSchema, to: textSchema.nullable(), serial: serialSchema });

const reportSchema = z.object({
  /** The last committed one that the sender knows. */
  generation: generationSchema,
  /** It gives up no address for the sake of evenness. */
  keeps: z.boolean(),
  // Those that it may hold, and those that it no longer may but has yet to release.
  offers: z.array(offerSchema).max(2 * PUBLIC_ADDRESSES_MAX),
  pins: z.array(pinSchema).max(PINS_MAX),
});

export const addressesSchema = z.object({
  kind: z.literal('addresses'),
  report: reportSchema,
  /** It rises whenever the report changes. */
  serial: serialSchema,
  /** The receiver's last report that the sender had when it made this one. */
  heard: z.object({ incarnation: textSchema, serial: serialSchema }).nullable(),
  wantsAnswer: z.boolean(),
});

/** Each is the server's port, the client's address and the client's port, with blanks between them. */
export const connectionsSchema = z.object({
  kind: z.literal('connections'),
  address: addressSchema,
  connections: z.array(z.string().max(57)).max(CONNECTIONS_MAX),
});

export type Offer = z.infer<typeof offerSchema>;
export type Pin = z.infer<typeof pinSchema>;
export type Report = z.infer<typeof reportSchema>;
export type ReportMessage = z.infer<typeof addressesSchema>;
export type ConnectionsMessage = z.infer<typeof connectionsSchema>;
