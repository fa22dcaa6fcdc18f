import { z } from 'zod';
import { DURATION_MS_MAX, NODES_MAX } from '../../api/limits.js';
import { addressesSchema, connectionsSchema } from '../addresses/messages.js';
import { findingsSchema, inquirySchema } from './findings.js';
import { generationSchema, shardsSchema, supersededSchema, textSchema, viewSchema } from './view.js';

export const COMMANDS_PENDING_MAX = 16;

const commandSchema = z.object({
  id: textSchema,
  action: z.enum(['recover', 'enable', 'disable', 'stop', 'continue', 'ban', 'unban', 'remove']),
  /** The name of the node that it is for. */
  node: textSchema,
  durationMs: z.number().min(0).max(DURATION_MS_MAX),
});

/** Why a node needs a generation after this one, and which other node was involved. */
const complaintSchema = z.object({ generation: generationSchema, reason: textSchema, about: textSchema.nullable() });

/** How a node's shards and disk are doing. */
const vitalsSchema = z.object({
  /** How long one of its shards has not run. */
  stalledMs: z.number().min(0),
  /** How long its disk has had a write that is not finished, or null if it has none. */
  diskBusyMs: z.number().min(0).nullable(),
  /** It has finished a write just now, or needs no disk. */
  diskWorks: z.boolean(),
  /** Why it has taken itself out. */
  sickness: z.object({ part: z.enum(['shard', 'disk']), reason: textSchema }).nullable(),
});

/** How a node's replicated records stand. */
const backupsSchema = z.object({
  /** It knows that some node has had a replicated record. */
  isInUse: z.boolean(),
  ownedCount: z.int().min(0),
  /** Records that have fewer backups than they should. */
  lackingCount: z.int().min(0),
  /** Those of them that could have more. */
  mendableCount: z.int().min(0),
  /** It has backups yet to send, as for records that have just arrived. */
  isSending: z.boolean(),
});
export const NO_BACKUPS: BackupsReport = {
  isInUse: false,
  ownedCount: 0,
  lackingCount: 0,
  mendableCount: 0,
  isSending: false,
};

/** The sender's disk has this. If not, it counts as present but not towards a quorum. */
const isSavedSchema = z.boolean().default(true);

/** A heartbeat. It asks for a lease and carries all of the sender's state, so a lost one needs no repeat. */
const beatSchema = z.object({
  kind: z.literal('beat'),
  /** On the sender's clock. It rises from beat to beat. */
  sentAtMs: z.number(),
  leaseMs: z.number().min(1).max(DURATION_MS_MAX),
  address: textSchema,
  shards: shardsSchema,
  protocolMinor: z.int().min(0),
  lineage: textSchema.nullable(),
  /** Of the sender's seat, or 0. */
  since: generationSchema,
  committed: generationSchema,
  accepted: generationSchema,
  recovered: generationSchema,
  copiesInDoubt: generationSchema,
  /** The nodes with which it has a link that works both ways. */
  reaches: z.array(textSchema).max(2 * NODES_MAX),
  /** It has run for a lease, so whatever it granted before a restart has run out. */
  settled: z.boolean(),
  quorate: z.boolean(),
  leading: z.boolean(),
  holdsLock: z.boolean(),
  joining: z.boolean(),
  /** The id that a joining node must get, where a file decides. */
  wantedId: z.int().min(0).max(NODES_MAX).nullable(),
  leaving: z.boolean(),
  handedOver: z.boolean(),
  unhealthy: textSchema.nullable(),
  functions: textSchema.nullable(),
  complaints: z.array(complaintSchema).max(NODES_MAX + 1),
  commands: z.array(commandSchema).max(COMMANDS_PENDING_MAX),
  // The rest came with protocol 1.1. The defaults stand for a node of 1.0.
  superseded: supersededSchema,
  /** Why its cluster must stop for another. */
  yielding: textSchema.nullable().default(null),
  /** It has given up a seat, but its clients may still trust that seat's lease. */
  isLeaseTrusted: z.boolean().default(false),
  /** Why its persistent databases lack commits. */
  behind: textSchema.nullable().default(null),
  /** The address that it advertises to routed clients. */
  gateway: textSchema.nullable().default(null),
  /** It waits for its clients' locks, and then leaves. */
  isDraining: z.boolean().default(false),
  vitals: vitalsSchema.default({ stalledMs: 0, diskBusyMs: null, diskWorks: true, sickness: null }),
  // These came with protocol 1.3.
  /** The last generation in which it and the nodes that it deals with have made their backups. */
  backedUp: generationSchema.default(0),
  backups: backupsSchema.default(NO_BACKUPS),
});

/** The coordinators' messages. Any of them may be lost, late or repeated. */
export const messageSchema = z.discriminatedUnion('kind', [
  beatSchema,
  z.object({
    kind: z.literal('echo'),
    incarnation: textSchema,
    sentAtMs: z.number(),
    since: generationSchema,
    /** Counted from `sentAtMs`. 0 if no lease is granted. */
    leaseMs: z.number().min(0).max(DURATION_MS_MAX),
  }),
  z.object({ kind: z.literal('prepare'), generation: generationSchema }),
  z.object({
    kind: z.literal('promise'),
    generation: generationSchema,
    view: viewSchema,
    since: generationSchema,
    /** It has accepted nothing that it remembers. */
    blank: z.boolean(),
    isSaved: isSavedSchema,
  }),
  z.object({ kind: z.literal('outbid'), generation: generationSchema }),
  z.object({ kind: z.literal('accept'), view: viewSchema }),
  z.object({ kind: z.literal('accepted'), generation: generationSchema, isSaved: isSavedSchema }),
  /** For the other node's first shard, in base64. It reaches nodes that have no seat, and so no shard links. */
  z.object({ kind: z.literal('note'), data: z.string() }),
  z.object({ kind: z.literal('commit'), view: viewSchema }),
  addressesSchema,
  connectionsSchema,
  inquirySchema,
  findingsSchema,
]);

export type Message = z.infer<typeof messageSchema>;
export type MessageOf<Kind extends Message['kind']> = Extract<Message, { kind: Kind }>;
export type Beat = MessageOf<'beat'>;
export type Vitals = z.infer<typeof vitalsSchema>;
export type BackupsReport = z.infer<typeof backupsSchema>;
export type Command = z.infer<typeof commandSchema>;
export type Complaint = z.infer<typeof complaintSchema>;

/** One run of one node. */
export interface Sender {
  name: string;
  incarnation: string;
}
