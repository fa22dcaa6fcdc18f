import { z } from 'zod';
import type { Roster } from '../records/routes.js';
import { NO_STAMP, type Stamp } from './store.js';

export const stampSchema = z.object({
  generation: z.int().min(0),
  sequence: z.number().min(0),
  commits: z.array(z.string()).max(2),
});

/** What a member has on disk as a generation begins. Null if it has no data directory. */
export const inventorySchema = z
  .object({
    isForced: z.boolean(),
    ranksByStamp: z.boolean(),
    syncedIn: z.int().min(0),
    missing: z.array(z.string()),
    stamps: z.array(z.tuple([z.string(), stampSchema])),
  })
  .nullable();
export type Inventory = z.infer<typeof inventorySchema>;

/** Why the members cannot be sure that one of them has every acknowledged commit, if they cannot. */
export function whyNoCopyCounts(roster: Roster, inventories: ReadonlyMap<number, Inventory>): string | undefined {
  const syncedIn = (id: number): number => {
    const inventory = inventories.get(id);
    return inventory && inventory.missing.length === 0 ? inventory.syncedIn : -1;
  };
  const hasDisk = (id: number): boolean => Boolean(inventories.get(id));
  if ([...inventories.values()].some((inventory) => inventory?.isForced)) return undefined;
  // Every commit needs every member, so one that has caught up and has stayed has them all.
  if (roster.members.some(({ id, presentSince }) => syncedIn(id) >= presentSince)) return undefined;
  if (roster.byLock) {
    if (roster.electorates.flat().every((id) => inventories.has(id))) return undefined;
    return 'no active node is known to have the last commit; start the missing nodes, or one with --force';
  }
  const isComplete = (id: number): boolean => syncedIn(id) > 0;
  // A node that has lost its disk may have been the only one present that had the last commit.
  const counts = roster.members.some(({ id }) => (inventories.get(id)?.syncedIn ?? 0) > 0) ? isComplete : hasDisk;
  const isEnough = (voters: readonly number[]): boolean =>
    voters.filter(hasDisk).length * 2 > voters.length &&
    (voters.filter(counts).length * 2 > voters.length || voters.every((id) => inventories.has(id)));
  if (roster.electorates.every(isEnough)) return undefined;
  return 'persistent databases need a majority of the voters to be active with an intact data directory, or all of them, or --force';
}

/** Whether a commit on every member is on a majority of these voters, as a later majority counts on. */
export function coversMajority(roster: Roster, voters: readonly number[]): boolean {
  return (
    roster.byLock || voters.filter((voter) => roster.members.some(({ id }) => id === voter)).length * 2 > voters.length
  );
}

/** The newest copy of each database. A node's whole history counts, so a commit that a later generation went on without loses. */
export function newestCopies(inventories: ReadonlyMap<number, Inventory>): Map<string, { node: number; stamp: Stamp }> {
  const holders = [...inventories].flatMap(([node, inventory]) =>
    inventory === null
      ? []
      : [
          {
            node,
            syncedIn: inventory.ranksByStamp ? 0 : inventory.syncedIn,
            missing: inventory.missing,
            stamps: new Map(inventory.stamps),
          },
        ],
  );
  const newest = new Map<string, { node: number; stamp: Stamp }>();
  for (const name of new Set(holders.flatMap(({ stamps }) => [...stamps.keys()]))) {
    const copies = holders.map(({ node, syncedIn, missing, stamps }) => ({
      node,
      syncedIn: missing.includes(name) ? -1 : syncedIn,
      stamp: stamps.get(name) ?? NO_STAMP,
    }));
    copies.sort(
      (a, b) =>
        b.syncedIn - a.syncedIn ||
        b.stamp.generation - a.stamp.generation ||
        b.stamp.sequence - a.stamp.sequence ||
        a.node - b.node,
    );
    newest.set(name, copies[0]);
  }
  return newest;
}

export function isSameStamp(a: Stamp, b: Stamp): boolean {
  return a.generation === b.generation && a.sequence === b.sequence;
}

/** A member whose disk hangs only hands its volatile records over. */
export function diskRoster(roster: Roster): Roster {
  return { ...roster, members: roster.members.filter(({ isDiskHung }) => !isDiskHung) };
}
