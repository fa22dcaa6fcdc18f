import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../../api/errors.js';
import { packFields, textField, textOf } from '../../api/operations.js';
import { NO_STAMP, type Page, type PlainStore, type Stamp } from '../../engine/persistent/store.js';
import { RECORD_HEADER_BYTES, RecordAt, SEQUENCE_KEY } from '../../net/samba/protocol.js';
import { damaged, readManifest, writeManifest } from '../persistent/manifest.js';
import { type Database, type Databases, fileOf } from './databases.js';
import { HelperPool } from './helpers.js';
import { TdbFlag } from './libtdb.js';
import type { SambaSettings } from './settings.js';

const PAGE_BYTES = 1024 * 1024;
/** No database's name has a slash. */
const REPLICATED_PREFIX = 'replicated/';

export const WIPE = packFields([undefined, undefined]);

/** The name under which the engine replicates a database. */
export function storeNameOf({ kind, name }: Database): string {
  return kind === 'replicated' ? REPLICATED_PREFIX + name : name;
}

/**
 * Samba's persistent databases, in the files and the format that ctdbd uses. Clients read them; helpers write them.
 * The generation of the last commit is in the reserved word of the sequence record's header, which ctdbd carries along.
 */
export class TdbStore implements PlainStore {
  syncedIn = 0;
  missing: string[] = [];
  /** ctdbd may have written the files since, so only what is in them counts. */
  readonly ranksByStamp = true;
  readonly stamps = new Map<string, Stamp>();
  readonly helpers = new HelperPool(3);
  private readonly created = new Map<string, Promise<Database>>();
  private dumped: { name: string; stamp: Stamp | undefined; records: Promise<Uint8Array[]> } | undefined = undefined;

  private constructor(
    private readonly databases: Databases,
    private readonly manifestPath: string,
    private readonly pnn: number,
  ) {}

  static async open(databases: Databases, settings: SambaSettings, dataDir: string): Promise<TdbStore> {
    const store = new TdbStore(databases, join(dataDir, 'manifest.json'), settings.pnn);
    const manifest = await readManifest(store.manifestPath);
    const ending = `.${settings.pnn}`;
    const { persistent } = settings.directories;
    for (const file of readdirSync(persistent).filter(
      (name) => name.endsWith(`.tdb${ending}`) || manifest.copies.includes(name.slice(0, -ending.length)),
    )) {
      if (!file.endsWith(ending)) continue;
      await store.create(file.slice(0, -ending.length)).catch((error) => {
        store.helpers.endAll();
        throw damaged(join(persistent, file), messageOf(error));
      });
    }
    store.syncedIn = manifest.syncedIn;
    store.missing = manifest.copies.filter((name) => !store.stamps.has(name));
    return store;
  }

  /** Resolves once the file is there. */
  create(storeName: string): Promise<Database> {
    const known = this.created.get(storeName);
    if (known !== undefined) return known;
    const isReplicated = storeName.startsWith(REPLICATED_PREFIX);
    const database = this.databases.add(
      storeName.replace(REPLICATED_PREFIX, ''),
      isReplicated ? 'replicated' : 'persistent',
    );
    if (database.kind === 'replicated') {
      rmSync(database.path, { force: true });
      // Nobody keeps it open, so a client that opened it first would otherwise clear it.
      database.flags &= ~TdbFlag.clearIfFirst;
    }
    const creating = this.helpers.run('inspect', fileOf(database)).then((found) => {
      this.stamps.set(storeName, { ...NO_STAMP, ...found });
      return database;
    });
    this.created.set(storeName, creating);
    creating.catch(() => this.created.delete(storeName));
    return creating;
  }

  /** Each record as packed fields. The last dump is kept while its database is unchanged, as it is asked for in pages. */
  async dump(name: string): Promise<Uint8Array[]> {
    const database = await this.create(name);
    const stamp = this.stamps.get(name);
    if (this.dumped?.name !== name || this.dumped.stamp !== stamp)
      this.dumped = { name, stamp, records: this.helpers.run('dump', fileOf(database)) };
    return this.dumped.records;
  }

  async pageForPeer(name: string, cursor: Uint8Array): Promise<Page> {
    const records = await this.dump(name);
    const start = Number(textOf(cursor));
    let end = start;
    for (let bytes = 0; end < records.length && (end === start || bytes + records[end].length < PAGE_BYTES); end++)
      bytes += records[end].length;
    return {
      entries: Buffer.concat(records.slice(start, end)),
      next: end < records.length ? textField(end) : undefined,
    };
  }

  apply(name: string, stamp: Stamp, changes: Uint8Array): Promise<void> {
    const stored = Buffer.alloc(RECORD_HEADER_BYTES + 8);
    stored.writeBigUInt64LE(BigInt(stamp.sequence));
    stored.writeUInt32LE(this.pnn, RecordAt.owner);
    stored.writeUInt32LE(stamp.generation, RecordAt.reserved);
    stored.writeBigUInt64LE(BigInt(stamp.sequence), RECORD_HEADER_BYTES);
    return this.commit(name, stamp, [changes, packFields([SEQUENCE_KEY, stored])]);
  }

  async replace(name: string, stamp: Stamp, pages: AsyncIterable<Uint8Array>): Promise<void> {
    const batches = [WIPE];
    for await (const page of pages) batches.push(page);
    await this.commit(name, stamp, batches);
  }

  private async commit(name: string, stamp: Stamp, batches: Uint8Array[]): Promise<void> {
    await this.helpers.run('commit', fileOf(await this.create(name)), batches);
    this.stamps.set(name, stamp);
  }

  async markSynced(generation: number): Promise<void> {
    const copies = [...this.stamps.keys()].filter((name) => !name.startsWith(REPLICATED_PREFIX));
    await writeManifest(this.manifestPath, { syncedIn: generation, copies });
    this.syncedIn = generation;
    this.missing = [];
    this.dumped = undefined;
  }

  async close(): Promise<void> {
    this.helpers.endAll();
  }
}
