import { rmSync } from 'node:fs';
import { join } from 'node:path';
import type { DatabaseId } from '../../engine/store/key.js';
import { DatabaseFlag } from '../../net/samba/protocol.js';
import type { TdbFile } from './helper-main.js';
import { databaseIdOf, Tdb, TdbFlag } from './libtdb.js';
import type { SambaSettings } from './settings.js';
import { LockWaits } from './statistics.js';

export type Kind = 'volatile' | 'persistent' | 'replicated';

const DATABASES_MAX = 120;
const NAME_BYTES_MAX = 200;
/** The first word of the id under which the engine keeps a Samba database's records. */
const SAMBA_RECORDS = 0x534d4200;
const NOT_KEPT = TdbFlag.clearIfFirst | TdbFlag.noSync | TdbFlag.disallowNesting | TdbFlag.incompatibleHash;

/** A mistake of the client's, which it gets as a failed control. */
export class Refusal extends Error {}

export interface Database extends TdbFile {
  name: string;
  id: number;
  kind: Kind;
  /** Bits of `DatabaseFlag`. */
  marks: number;
  lockWaits: LockWaits;
}

export interface VolatileDatabase extends Database {
  tdb: Tdb;
  recordsId: DatabaseId;
}

export function isVolatile(database: Database): database is VolatileDatabase {
  return database.kind === 'volatile';
}

export function describe(name: string, kind: Kind, settings: SambaSettings): Database {
  if (!/^[^/\p{Control}\ufffd]+$/u.test(name) || Buffer.byteLength(name) > NAME_BYTES_MAX)
    throw new Refusal(`${JSON.stringify(name)} is not a database's name`);
  const { directories, pnn, tunables, usesMutexes } = settings;
  const flags = {
    volatile: NOT_KEPT | (usesMutexes ? TdbFlag.mutexLocking : 0),
    persistent: TdbFlag.disallowNesting,
    replicated: NOT_KEPT,
  }[kind];
  const path = join(kind === 'persistent' ? directories.persistent : directories.volatile, `${name}.${pnn}`);
  const marks = kind === 'volatile' ? 0 : DatabaseFlag[kind];
  return {
    name,
    id: databaseIdOf(name),
    kind,
    path,
    flags,
    marks,
    hashSize: tunables.DatabaseHashSize,
    lockWaits: new LockWaits(),
  };
}

/** The databases that are attached on this node. */
export class Databases {
  onVolatileAdded: (database: VolatileDatabase) => void = () => {};
  private readonly byId = new Map<number, Database>();
  /** Their files stay open, since a helper or a client may still have them. */
  private readonly detached = new Map<number, VolatileDatabase>();

  constructor(private readonly settings: SambaSettings) {}

  /** Newest first, as ctdbd lists them. */
  get all(): Database[] {
    return [...this.byId.values()].reverse();
  }

  get volatile(): VolatileDatabase[] {
    return [...this.all.filter(isVolatile), ...this.detached.values()];
  }

  findVolatile(id: number): VolatileDatabase | undefined {
    const database = this.byId.get(id) ?? this.detached.get(id);
    return database !== undefined && isVolatile(database) ? database : undefined;
  }

  get(id: number): Database {
    const database = this.byId.get(id);
    if (database === undefined) throw new Refusal(`there is no database 0x${id.toString(16)}`);
    return database;
  }

  /** Returns the database of that name, which may be one that was there before. A volatile one's file is ready. */
  add(name: string, kind: Kind): Database {
    const wanted = describe(name, kind, this.settings);
    const known = this.byId.get(wanted.id) ?? this.detached.get(wanted.id);
    if (known !== undefined && known.name !== name) throw new Refusal(`${name} has the same id as ${known.name}`);
    if (known?.kind === 'volatile' && kind !== 'volatile')
      throw new Refusal(`${name} is attached as a volatile database`);
    if (known === undefined && this.byId.size + this.detached.size >= DATABASES_MAX)
      throw new Refusal(`there are ${DATABASES_MAX} databases already`);
    const database = known ?? (kind === 'volatile' ? this.open(wanted) : wanted);
    this.detached.delete(database.id);
    this.byId.set(database.id, database);
    if (known === undefined && isVolatile(database)) this.onVolatileAdded(database);
    return database;
  }

  private open(database: Database): VolatileDatabase {
    // A process from before this start may have the old file open, which would keep it from being cleared.
    rmSync(database.path, { force: true });
    const tdb = new Tdb(database.path, database.flags, database.hashSize);
    tdb.setMaxDead(this.settings.tunables.DatabaseMaxDead);
    return { ...database, flags: tdb.flags, tdb, recordsId: [SAMBA_RECORDS, database.id | 0] };
  }

  detach(database: VolatileDatabase): void {
    this.byId.delete(database.id);
    this.detached.set(database.id, database);
  }
}

export function fileOf({ path, flags, hashSize }: TdbFile): TdbFile {
  return { path, flags, hashSize };
}
