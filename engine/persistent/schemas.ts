import { z } from 'zod';
import { type Field, textField, textOf, unpackFields } from '../../api/operations.js';
import { MalformedFrameError } from '../wire/frame.js';
import { SPANS_MAX } from './history.js';

const count = z.int().min(0);

export const stampSchema = z.object({
  generation: count,
  sequence: z.number().min(0),
  commits: z.array(z.string()).max(2),
  runId: count.optional(),
  restoredAt: count.optional(),
});
export const stampsSchema = z.array(z.tuple([z.string(), stampSchema]));
export const spansSchema = z.array(z.tuple([count, count, count])).max(SPANS_MAX);

/** What a member has on disk as a generation begins. Null if it has no data directory. */
export const inventorySchema = z
  .object({
    isForced: z.boolean(),
    ranksByStamp: z.boolean(),
    /** False from the first release, which counts empty disks towards a majority while no member has ever caught up. */
    distrustsEmpty: z.boolean().default(false),
    syncedIn: count,
    missing: z.array(z.string()),
    stamps: stampsSchema,
    /** From a member that can catch up while the others commit. */
    history: z
      .object({
        isBehind: z.boolean(),
        /** Each database's spans, and whether its last commit is known to be acknowledged. */
        copies: z.array(z.tuple([z.string(), spansSchema, z.boolean()])),
        /** The highest `syncedIn` that it has seen of each node. */
        seen: z.array(z.tuple([count, count])),
      })
      .optional(),
  })
  .nullable();
export type Inventory = z.infer<typeof inventorySchema>;

export const copyRequestSchema = z.discriminatedUnion('want', [
  z.object({ want: z.enum(['head', 'page', 'values']) }),
  z.object({ want: z.literal('keys'), after: count }),
]);
export type CopyRequest = z.infer<typeof copyRequestSchema>;

export const copyAnswerSchema = z.object({
  head: z.object({ stamp: stampSchema, spans: spansSchema }),
  usedBytes: count.optional(),
  /** For keys. It is absent if the log does not reach back that far. */
  through: count.optional(),
});
export type CopyAnswer = z.infer<typeof copyAnswerSchema>;

export const roomRequestSchema = z.object({ bytes: count, isForDraft: z.boolean() });

/** A restore is one commit in place, or numbered parts that fill a draft and then a swap. */
export const restoreStepSchema = z.discriminatedUnion('step', [
  z.object({ step: z.literal('inPlace') }),
  z.object({ step: z.enum(['part', 'swap']), id: z.string().max(64), index: count }),
]);
export type RestoreStep = z.infer<typeof restoreStepSchema>;

function parse<T>(read: () => T): T {
  try {
    return read();
  } catch {
    throw new MalformedFrameError('a malformed frame about a persistent database');
  }
}

/** A store that cannot read them would take that for a failed disk, on every node. */
export function parseFields(packed: Field): Field[] {
  return parse(() => unpackFields(packed));
}

export function parseJson<T>(schema: z.ZodType<T>, field: Field): T {
  return parse(() => schema.parse(JSON.parse(textOf(field))));
}

export function jsonField(value: unknown): Uint8Array {
  return textField(JSON.stringify(value));
}
