import { randomInt } from 'node:crypto';
import { mkdir, readdir, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Field } from '../../api/operations.js';
import type { StorageStatus } from '../../api/storage-types.js';
import { bareHead, nextHead } from '../../engine/persistent/history.js';
import { isFull } from '../../engine/persistent/room.js';
import {
  type Head,
  type LoggedStore,
  NO_STAMP,
  type Page,
  type Room,
  type Stamp,
} from '../../engine/persistent/store.js';
import { descriptorPressure, Pressure } from '../../net/descriptors.js';
import { CopyFile } from './copy-file.js';
import { DiskSpace } from './disk-space.js';
import { DRAFT_FILE, DraftFile } from './draft-file.js';
import { BEHIND_MANIFEST, COPIES_FOLDER, fileNameOf, verify, withDescriptor } from './files.js';
import { damaged, overwriteManifest, readManifest, renameDurably, syncPath, writeManifestDraft } from './manifest.js';
import { NotesFile } from './notes-file.js';

const NOTHING = new Uint8Array();
const MANIFEST_BYTES = 4096;
const WATCH_EVERY_MS = 100;
const WATCH_IDLE_EVERY_MS = 1000;
/** Every commit is on disk already, so a disk that hangs need not hold up a stop. */
const CLOSE_TIMEOUT_MS = 2000;

/** The copies under `dataDir/persistent`. */
export class LmdbStore implements LoggedStore {
  syncedIn = 0;
  isBehind = false;
  missing: string[] = [];
  readonly stamps = new Map<string, Stamp>();
  readonly bounds = { pageBytes: 256 * 1024, patchBytes: 64 * 1024 * 1024 };
  readonly runId = randomInt(1, 2 ** 47);
  readonly notes: NotesFile;
  private readonly copies = new Map<string, CopyFile>();
  private readonly space: DiskSpace;
  private readonly sizes = new Map<string, number>();
  /** The databases whose sizes may have changed. */
  private readonly written = new Set<string>();
  private pressure: number = Pressure.none;
  /** A write that takes several steps has finished one, so its disk is slow and not hung. */
  onSynced = (): void => {};
  private draftCount = 0;
  private isClosed = false;
  private onWritten: (() => void) | undefined = undefined;

  private constructor(readonly directory: string) {
    this.space = new DiskSpace(directory);
    this.notes = new NotesFile(join(directory, 'notes.json'));
  }

  static async open(dataDir: string): Promise<LmdbStore> {
    const store = new LmdbStore(join(dataDir, COPIES_FOLDER));
    const { directory, space } = store;
    await mkdir(directory, { recursive: true, mode: 0o700 });
    const files = await readdir(directory);
    for (const file of files) if (DRAFT_FILE.test(file)) await rm(join(directory, file), { force: true });
    await space.measure();
    // LMDB may have lock files to make.
    if (files.some((file) => file.endsWith('.mdb') && !files.includes(`${file}-lock`))) await space.dropBallast();
    store.isBehind = files.includes(BEHIND_MANIFEST) && !files.includes('manifest.json');
    const manifest = await readManifest(store.manifestPath(store.isBehind));
    const paths = files.filter((file) => file.endsWith('.mdb')).map((file) => join(directory, file));
    const { names, damage } = await verify(paths);
    if (damage !== undefined) throw damaged(paths[names.length], damage);
    for (const [i, name] of names.entries()) {
      if (paths[i] !== store.pathOf(name))
        throw damaged(paths[i], `it holds ${JSON.stringify(name)}, which belongs in another file`);
      store.adopt(name);
    }
    store.syncedIn = manifest.syncedIn;
    store.missing = manifest.copies.filter((name) => !store.stamps.has(name));
    await store.notes.load();
    await space.keepBallast();
    return store;
  }

  private manifestPath(isBehind: boolean): string {
    return join(this.directory, isBehind ? BEHIND_MANIFEST : 'manifest.json');
  }

  private pathOf(name: string): string {
    return join(this.directory, fileNameOf(name));
  }

  private adopt(name: string): void {
    const copy = new CopyFile(this.pathOf(name), name);
    copy.onProgress = () => this.onSynced();
    this.copies.set(name, copy);
    this.noteWritten(name, copy.header.stamp);
  }

  private noteWritten(name: string, stamp: Stamp): void {
    this.stamps.set(name, stamp);
    this.written.add(name);
    this.onWritten?.();
  }

  get isTight(): boolean {
    return this.space.isTight || this.pressure > Pressure.none;
  }

  read(name: string, key: Uint8Array): Field {
    return this.copies.get(name)?.read(key);
  }

  page(name: string, cursor: Uint8Array): Page {
    return this.copies.get(name)?.page(cursor) ?? { entries: NOTHING, next: undefined };
  }

  async pageForPeer(name: string, cursor: Uint8Array): Promise<Page> {
    return this.page(name, cursor);
  }

  headOf(name: string): Head {
    return this.copies.get(name)?.visibleHead() ?? bareHead(NO_STAMP);
  }

  usedBytes(name: string): number {
    return this.copies.get(name)?.usedBytes() ?? 0;
  }

  keysAfter(name: string, sequence: number): ReturnType<LoggedStore['keysAfter']> {
    const copy = this.copies.get(name);
    if (copy !== undefined) return copy.keysAfter(sequence);
    return sequence === 0 ? { keys: [], through: 0 } : undefined;
  }

  apply(name: string, stamp: Stamp, changes: Uint8Array): Promise<void> {
    return this.patch(name, nextHead(this.copies.get(name)?.head ?? bareHead(NO_STAMP), stamp), changes, false);
  }

  async patch(name: string, head: Head, changes: Uint8Array, isRewind: boolean): Promise<void> {
    const copy = this.copies.get(name);
    if (copy === undefined) return this.create(name, head, changes);
    try {
      await this.space.attempt(changes.length, () => copy.patch(head, changes, isRewind));
    } catch (error) {
      // The write has taken the reserve, which the other databases need for their deletes.
      if (isFull(error)) await copy.trim().catch(() => {});
      throw error;
    }
    this.noteWritten(name, head.stamp);
  }

  private async create(name: string, head: Head, changes: Uint8Array): Promise<void> {
    const draft = await this.startDraft(name);
    try {
      await draft.finishWith(head, changes);
    } finally {
      await draft.discard();
    }
  }

  async startDraft(name: string): Promise<DraftFile> {
    const path = `${this.pathOf(name)}.${++this.draftCount}.new`;
    const draft = await DraftFile.create(path, name, this.space, (from, keepsOld) =>
      this.install(name, from, keepsOld),
    );
    draft.file.onProgress = () => this.onSynced();
    return draft;
  }

  /** The old copy serves reads until the new one is open. */
  private async install(name: string, from: string, keepsOld: boolean): Promise<string | undefined> {
    this.onSynced();
    const path = this.pathOf(name);
    const old = this.copies.get(name);
    const aside = old !== undefined && keepsOld ? await this.setAside(name, old.header.stamp) : undefined;
    // The draft's lock file has its room already.
    await rename(`${from}-lock`, `${path}-lock`);
    await renameDurably(from, path);
    this.onSynced();
    await withDescriptor(() => this.adopt(name));
    await old?.close();
    if (old !== undefined) return aside;
    // The manifest lists it so that its loss is noticed. Without room, that waits for the next generation.
    await this.saveManifest(this.syncedIn, this.isBehind, this.missing).catch((error) => {
      if (!isFull(error)) throw error;
    });
    return undefined;
  }

  /** Into a folder that `mainz backup --data-dir` can read. */
  private async setAside(name: string, { generation, sequence }: Stamp): Promise<string> {
    const aside = join(dirname(this.directory), 'set-aside', `${generation}-${sequence}`);
    const folder = join(aside, COPIES_FOLDER);
    await this.space.attempt(MANIFEST_BYTES, () => mkdir(folder, { recursive: true, mode: 0o700 }));
    for (const path of [aside, dirname(aside), dirname(this.directory)]) await syncPath(path);
    await renameDurably(this.pathOf(name), join(folder, fileNameOf(name)));
    return aside;
  }

  async markSynced(generation: number): Promise<void> {
    await this.saveManifest(generation, false, []);
    this.syncedIn = generation;
    this.isBehind = false;
    this.missing = [];
  }

  /** Rejects with `FULL` only before the manifest has its new name. */
  private async saveManifest(syncedIn: number, isBehind: boolean, missing: string[]): Promise<void> {
    const manifest = { syncedIn, copies: [...new Set([...this.copies.keys(), ...missing])] };
    const [present, path] = [this.manifestPath(this.isBehind), this.manifestPath(isBehind)];
    const from = await this.space.attempt(MANIFEST_BYTES, async () => {
      try {
        return await writeManifestDraft(path, manifest);
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code === 'ENOSPC' && (await overwriteManifest(present, manifest)))
          return present;
        throw error;
      }
    });
    this.onSynced();
    if (from !== path) await renameDurably(from, path);
    if (present !== path) await rm(present, { force: true });
  }

  async markBehind(): Promise<void> {
    if (this.isBehind) return;
    await renameDurably(this.manifestPath(false), this.manifestPath(true)).catch((error: NodeJS.ErrnoException) => {
      // Without a manifest, a later run vouches for nothing anyway.
      if (error.code !== 'ENOENT') throw error;
    });
    this.isBehind = true;
  }

  async room(name: string): Promise<Room> {
    const [fileBytes] = await Promise.all([this.measureFile(name), this.space.measure()]);
    const { freeBytes, reserveBytes } = this.space;
    const copy = this.copies.get(name);
    const lacksDescriptors = copy === undefined && descriptorPressure() >= Pressure.reserveInUse;
    return { freeBytes, reserveBytes, reusableBytes: copy?.reusableBytes(fileBytes) ?? 0, lacksDescriptors };
  }

  private async measureFile(name: string): Promise<number> {
    const found = this.copies.has(name) ? await stat(this.pathOf(name)).catch(() => undefined) : undefined;
    if (found !== undefined) this.sizes.set(name, found.size);
    return found?.size ?? 0;
  }

  /** Reports until the store closes. It asks one thing at a time, so a hung file system ties up one thread. */
  async watch(report: (status: StorageStatus) => void): Promise<void> {
    while (!this.isClosed) {
      const names = [...this.written];
      this.written.clear();
      for (const name of names) await this.measureFile(name);
      // A directory that has gone shows at the next write.
      await this.space.measure().catch(() => {});
      if (this.isClosed) return;
      this.pressure = descriptorPressure();
      const databases = [...this.sizes].map(([name, sizeBytes]) => ({ name, sizeBytes }));
      report({ freeBytes: this.space.freeBytes, databases });
      if (names.length === 0) await this.space.keepBallast();
      await sleep(WATCH_EVERY_MS);
      if (this.written.size === 0) await this.untilWritten();
    }
  }

  private untilWritten(): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, WATCH_IDLE_EVERY_MS);
      this.onWritten = () => {
        this.onWritten = undefined;
        clearTimeout(timer);
        resolve();
      };
    });
  }

  async close(): Promise<void> {
    this.isClosed = true;
    const closing = [this.notes, ...this.copies.values()].map((file) => file.close());
    await Promise.race([Promise.allSettled(closing), sleep(CLOSE_TIMEOUT_MS)]);
  }
}
