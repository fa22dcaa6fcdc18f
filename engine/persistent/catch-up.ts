import type { Roster } from '../records/routes.js';
import { bareHead, descendsFrom, hasAcknowledgedBeyond } from './history.js';
import type { Inventory } from './schemas.js';
import { type Head, isLogged, isSameStamp, type LoggedStore, NO_STAMP, type PersistentStore } from './store.js';

// What the members conclude from their inventories. Each works it out alone, and all must come to the same.

export type Inventories = ReadonlyMap<number, Inventory>;

/** A member whose disk hangs only hands its volatile records over. */
export function diskRoster(roster: Roster): Roster {
  return { ...roster, members: roster.members.filter(({ isDiskHung }) => !isDiskHung) };
}

export function isLastAcknowledged(store: LoggedStore, name: string): boolean {
  return isSameStamp(store.notes.acknowledged.get(name) ?? NO_STAMP, store.stamps.get(name) ?? NO_STAMP);
}

export function inventoryOf(store: PersistentStore, { isForced, protocolMinor }: Roster): Inventory {
  const { syncedIn, missing, stamps } = store;
  const ranksByStamp = store.ranksByStamp === true;
  const inventory = {
    isForced,
    ranksByStamp,
    distrustsEmpty: true,
    syncedIn,
    missing: [...missing],
    stamps: [...stamps],
  };
  if (!isLogged(store)) return inventory;
  // In protocol 1.0, only a missing file keeps a member from vouching.
  if (protocolMinor === 0) return store.isBehind ? { ...inventory, missing: [...missing, ''] } : inventory;
  return {
    ...inventory,
    history: {
      isBehind: store.isBehind,
      copies: [...stamps.keys()].map((name) => [name, store.headOf(name).spans, isLastAcknowledged(store, name)]),
      seen: [...store.notes.syncedIn],
    },
  };
}

/** Whether commits may go on without a member that is behind. If not, every member catches up first. */
export function allHaveLogs(inventories: Inventories): boolean {
  return [...inventories.values()].every((inventory) => inventory === null || inventory.history !== undefined);
}

/** Calls are refused, or they go on, perhaps with a warning. */
export interface Verdict {
  refusal?: string;
  warning?: string;
}

/** Whether the members can be sure that one of them has every acknowledged commit (invariants C5, B1). */
export function judgeCopies(roster: Roster, inventories: Inventories): Verdict {
  const present = [...inventories.values()];
  const seen = present.flatMap((inventory) => inventory?.history?.seen ?? []);
  const syncedIn = (id: number): number => {
    const inventory = inventories.get(id);
    if (!inventory || inventory.missing.length > 0) return -1;
    // Its directory has gone back in time, so it may have lost any commit.
    const isRolledBack = seen.some(([node, at]) => node === id && at > inventory.syncedIn && at < roster.generation);
    return isRolledBack ? -1 : inventory.syncedIn;
  };
  // A commit needs every member that has not marked itself as behind, so one that has caught up and stayed has them all.
  const vouches = (id: number, presentSince: number): boolean =>
    syncedIn(id) >= presentSince && inventories.get(id)?.history?.isBehind !== true;
  if (roster.members.some(({ id, presentSince }) => vouches(id, presentSince))) return {};

  const hasDisk = (id: number): boolean => Boolean(inventories.get(id));
  const isIntact = (id: number): boolean => syncedIn(id) > 0;
  const isUsed = present.some((inventory) => (inventory?.syncedIn ?? 0) > 0);
  // A node that has lost its disk may have been the only one present that had the last commit. A member of the first
  // release judges that less strictly, and all must come to the same verdict.
  const counts = isUsed || present.every((inventory) => inventory?.distrustsEmpty ?? true) ? isIntact : hasDisk;
  const isEnough = (voters: readonly number[]): boolean => {
    const areAllPresent = voters.every((id) => inventories.has(id));
    if (roster.byLock) return areAllPresent;
    return isMostOf(voters, hasDisk) && (isMostOf(voters, counts) || areAllPresent);
  };
  if (roster.electorates.every(isEnough)) {
    const isLost = (id: number): boolean => !isIntact(id);
    const risky = roster.electorates.find((voters) => (roster.byLock ? voters.some(isLost) : isMostOf(voters, isLost)));
    if (risky === undefined || !isUsed) return {};
    const lost = risky.filter(isLost).join(', ');
    return {
      warning: `commits may be lost: the data of node ${lost} is gone or out of date, and the newest surviving copies are served`,
    };
  }
  if (present.some((inventory) => inventory?.isForced))
    return { warning: 'commits may be lost: --force serves the newest copies of the active nodes' };
  return {
    refusal: roster.byLock
      ? 'no active node is known to have the last commit; start the missing nodes, or one with --force'
      : 'persistent databases need a majority of the voters to be active with an intact data directory, or all of them, or --force',
  };
}

function isMostOf(voters: readonly number[], test: (id: number) => boolean): boolean {
  return voters.filter(test).length * 2 > voters.length;
}

/** Whether a commit on the members that pass `has` is on a majority of these voters, as a later majority counts on. */
export function coversMajority(roster: Roster, voters: readonly number[], has: (id: number) => boolean): boolean {
  if (!roster.byLock) return isMostOf(voters, has);
  // Under a cluster lock, it is all voters together that are trusted later.
  return voters.some(has) || !roster.members.some(({ id }) => voters.includes(id));
}

export interface NewestCopy extends Head {
  node: number;
}

/** The newest copy of each database. A node's whole history counts, so a commit that a later generation went on without loses. */
export function newestCopies(roster: Roster, inventories: Inventories): Map<string, NewestCopy> {
  const holders = [...inventories].flatMap(([node, inventory]) =>
    inventory === null
      ? []
      : [
          {
            node,
            syncedIn: inventory.ranksByStamp ? 0 : inventory.syncedIn,
            missing: inventory.missing,
            stamps: new Map(inventory.stamps),
            histories: new Map(inventory.history?.copies.map(([name, ...history]) => [name, history])),
          },
        ],
  );
  const isServing = (node: number): boolean => {
    const inventory = inventories.get(node);
    const since = roster.members.find(({ id }) => id === node)?.since ?? Infinity;
    return inventory?.history?.isBehind === false && since < roster.generation && inventory.syncedIn >= since;
  };
  const newest = new Map<string, NewestCopy>();
  for (const name of new Set(holders.flatMap(({ stamps }) => [...stamps.keys()]))) {
    const copies = holders.map(({ node, syncedIn, missing, stamps, histories }) => {
      const stamp = stamps.get(name) ?? NO_STAMP;
      const [spans, isAcknowledged] = histories.get(name) ?? [bareHead(stamp).spans, false];
      return { node, syncedIn: missing.includes(name) ? -1 : syncedIn, stamp, spans, isAcknowledged };
    });
    copies.sort(
      (a, b) =>
        b.syncedIn - a.syncedIn ||
        b.stamp.generation - a.stamp.generation ||
        b.stamp.sequence - a.stamp.sequence ||
        a.node - b.node,
    );
    let [best] = copies;
    // After a rolled-back directory or `force`, the first may lack acknowledged commits. Where two histories have both
    // moved on, the one that is being served stays. Where only one has, nothing is given up by taking that.
    const rivals = allHaveLogs(inventories) ? copies : [];
    const isAhead = (copy: typeof best): boolean => hasAcknowledgedBeyond(copy, copy.isAcknowledged, best);
    if (!isServing(best.node)) best = rivals.find((copy) => isServing(copy.node) && isAhead(copy)) ?? best;
    for (const copy of rivals) if (descendsFrom(copy, best.stamp) && isAhead(copy)) best = copy;
    newest.set(name, best);
  }
  return newest;
}
