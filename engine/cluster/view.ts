import { z } from 'zod';
import { NODES_MAX, SHARDS_MAX } from '../../api/limits.js';
import type { Roster } from '../records/routes.js';

export const PROTOCOL = { major: 1, minor: 3 } as const;

export const TEXT_CHARACTERS_MAX = 1024;
export const textSchema = z.string().max(TEXT_CHARACTERS_MAX);
export const generationSchema = z.int32().min(0);
export const shardsSchema = z.int().min(1).max(SHARDS_MAX);
/** Ids are not reused, and frames have 16 bits for one. */
export const NODE_ID_MAX = 0xfffe;
export const SUPERSEDED_MAX = 8;
export const supersededSchema = z.array(textSchema).max(SUPERSEDED_MAX).default([]);

/** A node's right to own records. It belongs to one run of the node, and ends when the node is excluded. */
const seatSchema = z.object({
  incarnation: textSchema,
  /** The generation that gave it. A node keeps its records exactly as long as it keeps its seat. */
  since: generationSchema,
  /** Every committed view from this generation on has had a seat for the node, if not for this run of it. */
  presentSince: generationSchema,
  shards: shardsSchema,
  leaseMs: z.number().min(1),
  leaving: z.boolean(),
  /** It has the seat only to hand its records over, and takes no commits. From protocol 1.1. */
  isDiskHung: z.boolean().default(false),
});

const nodeSchema = z.object({
  id: z.int().min(0).max(NODE_ID_MAX),
  name: textSchema,
  address: textSchema,
  voter: z.boolean(),
  seat: seatSchema.nullable(),
  /** It gave up its last seat after handing its records over. */
  leftInOrder: z.boolean(),
  disabled: z.boolean(),
  stopped: z.boolean(),
  removed: z.boolean(),
  /** `hard`: it is excluded at once, without a handover. */
  ban: z
    .object({ reason: textSchema, durationMs: z.number().min(0), generation: generationSchema, hard: z.boolean() })
    .nullable(),
});

/** What the cluster agrees on, once for each generation. */
export const viewSchema = z.object({
  generation: generationSchema,
  /** How far that was ahead of the calendar when it was proposed. From protocol 1.1. */
  lead: generationSchema.default(0),
  /** Names the founding that the view descends from. Founders that have lost their state may found a second time. */
  lineage: textSchema,
  /** The lineages that `--refound` has replaced with this one. */
  superseded: supersededSchema,
  /** It descends from a view that is known to have been committed. */
  established: z.boolean(),
  leader: z.object({ name: textSchema, incarnation: textSchema }).nullable(),
  reason: textSchema,
  protocolMinor: z.int().min(0),
  nodes: z.array(nodeSchema).max(NODES_MAX),
  /** While the voters change, a quorum needs a majority of these as well. */
  formerVoters: z.array(textSchema).max(NODES_MAX).nullable(),
  nextId: z.int().min(0),
  /** False if too few voters remembered the past to rule out a generation that they know nothing of. */
  vouched: z.boolean(),
  /** The latest commands that have been carried out, so that none is carried out twice. */
  commandIds: z.array(textSchema).max(256),
});

export type Seat = z.infer<typeof seatSchema>;
export type ListedNode = z.infer<typeof nodeSchema>;
export type View = z.infer<typeof viewSchema>;

export function listedNode(id: number, name: string, address: string, voter: boolean): ListedNode {
  const flags = { leftInOrder: false, disabled: false, stopped: false, removed: false };
  return { id, name, address, voter, seat: null, ban: null, ...flags };
}

/** Generation 0. A founder's name is its first address; `null` keeps an id unused. A joining node knows no founders. */
export function foundingView(founders: readonly (string | null)[]): View {
  return {
    generation: 0,
    lead: 0,
    lineage: '',
    superseded: [],
    established: false,
    leader: null,
    reason: 'founded',
    protocolMinor: 0,
    nodes: founders.flatMap((address, id) => (address === null ? [] : [listedNode(id, address, address, true)])),
    formerVoters: null,
    nextId: founders.length,
    vouched: false,
    commandIds: [],
  };
}

export function findNode(view: View, name: string): ListedNode | undefined {
  return view.nodes.find((node) => node.name === name);
}

export function seatOf(view: View, name: string, incarnation: string): Seat | undefined {
  const seat = findNode(view, name)?.seat;
  return seat?.incarnation === incarnation ? seat : undefined;
}

export function mayTakeSeat(node: ListedNode | undefined): boolean {
  return node !== undefined && !node.stopped && !node.removed && node.ban === null;
}

export function votersOf(view: View): string[] {
  return view.nodes.filter((node) => node.voter).map((node) => node.name);
}

/** A quorum has a majority in each of these. */
export function electorates(view: View): string[][] {
  return view.formerVoters === null ? [votersOf(view)] : [votersOf(view), view.formerVoters];
}

export function isQuorum(view: View, includes: (name: string) => boolean): boolean {
  return electorates(view).every((voters) => voters.filter(includes).length * 2 > voters.length);
}

export function newerView(a: View, b: View): View {
  return b.generation > a.generation ? b : a;
}

/** Whether the view follows no earlier one. */
export function isFounding(view: View): boolean {
  return view.nodes.some(({ seat }) => seat?.presentSince === 0 && seat.since === view.generation);
}

/** Whether some member stays, and so can be handed records. */
export function hasHeirs(view: View): boolean {
  return view.nodes.some(({ seat }) => seat?.leaving === false);
}

export function rosterOf(
  view: View,
  local: Pick<Roster, 'self' | 'byLock' | 'isForced' | 'countFloor' | 'hasNoClients'>,
): Roster {
  const members = view.nodes.flatMap(({ id, seat }) => (seat === null ? [] : [{ id, ...seat }]));
  const idsOf = (names: string[]): number[] => names.map((name) => findNode(view, name)?.id ?? -1);
  const { generation, protocolMinor } = view;
  return { ...local, generation, protocolMinor, members, electorates: electorates(view).map(idsOf) };
}
