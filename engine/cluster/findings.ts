import { z } from 'zod';
import { textSchema } from './view.js';

export const HOT_KEYS_MAX = 100;
export const LOCKS_MAX = 200;
export const REPLICATED_NAMES_MAX = 256;
export const WAITERS_SHOWN_MAX = 16;

const named = { database: textSchema, replicated: z.literal(true).optional(), key: textSchema };
const userSchema = z.object({ node: z.int(), who: textSchema, forMs: z.number() });
const hotKeySchema = z.object({ ...named, perSecond: z.number(), nodes: z.array(z.int()).max(1) });
const lockSchema = z.object({
  ...named,
  holder: userSchema.nullable(),
  waiters: z.array(userSchema).max(WAITERS_SHOWN_MAX),
  waiterCount: z.int(),
});

/** Asks another node for its hot keys and its locks. */
export const inquirySchema = z.object({ kind: z.literal('inquiry'), id: z.int() });
export const findingsSchema = z.object({
  kind: z.literal('findings'),
  id: z.int(),
  hotKeys: z.array(hotKeySchema).max(HOT_KEYS_MAX),
  locks: z.array(lockSchema).max(LOCKS_MAX),
  /** A recovery can put a hold on a node that has never been told its database's name. */
  replicatedNames: z.array(textSchema).max(REPLICATED_NAMES_MAX).default([]),
});
