import { successionOf } from '../homes.js';
import type { Link, Routes } from '../routes.js';

const VOTERS_FOR_TWO_BACKUPS = 5;

/** Where this node's records have their backups in one generation. */
export class Placement {
  /** How many backups a record should have. */
  readonly wanted: number;
  /** How many it can have, with the members that stay. */
  readonly possible: number;
  private readonly byPartition: (Link[] | undefined)[] = [];

  constructor(readonly routes: Routes) {
    const { electorates, members } = routes.roster;
    this.wanted = (electorates[0]?.length ?? 0) >= VOTERS_FOR_TWO_BACKUPS ? 2 : 1;
    this.possible = Math.max(0, Math.min(this.wanted, members.filter(({ leaving }) => !leaving).length - 1));
  }

  /** The partition's first homes besides this node. So after a loss, a record is where routed clients ask for it. */
  backupsOf(partition: number): Link[] {
    const { routes } = this;
    this.byPartition[partition] ??= successionOf(routes.roster, partition)
      .filter((node) => node !== routes.self)
      .slice(0, this.wanted)
      .map((node) => routes.to(node, partition));
    return this.byPartition[partition];
  }

  /** Whether the node is a backup of the partition's records for some owner. */
  mayBeBackup(node: number, partition: number): boolean {
    return successionOf(this.routes.roster, partition)
      .slice(0, this.wanted + 1)
      .includes(node);
  }

  /** Whether every backup was one in the earlier generation too, and has kept its copies since. */
  keepsBackups(earlier: Placement, partition: number): boolean {
    const before = earlier.backupsOf(partition);
    return this.backupsOf(partition).every(
      ({ node }) =>
        before.some((link) => link.node === node) && this.routes.hasStayedSince(node, earlier.routes.generation),
    );
  }
}
