import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdir, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Field } from '../../api/operations.js';
import type { Page, ReadableStore, Stamp } from '../../engine/persistent/store.js';
import { CopyFile } from './copy-file.js';
import { damaged, readManifest, renameDurably, writeManifest } from './manifest.js';

const VERIFIER = fileURLToPath(new URL('./verify-main.js', import.meta.url));
const NOTHING = new Uint8Array();

/** A digest, so that no name can leave the directory or depend on how a file system spells it. */
function fileNameOf(name: string): string {
  return `${createHash('sha256').update(name).digest('hex').slice(0, 32)}.mdb`;
}

/** Resolves with the names of the databases in these files, or rejects with the first that is damaged. */
function verify(paths: string[]): Promise<string[]> {
  if (paths.length === 0) return Promise.resolve([]);
  return new Promise((resolve, reject) => {
    execFile(
      process.execPath,
      [VERIFIER, ...paths],
      { env: { ...process.env, NODE_OPTIONS: '' } },
      (error, output, complaint) => {
        const names = output
          .split('\n')
          .slice(0, -1)
          .map((line) => JSON.parse(line) as string);
        if (names.length === paths.length) resolve(names);
        else
          reject(
            damaged(
              paths[names.length],
              error?.signal ? `reading it ended in ${error.signal}` : complaint.trim().slice(0, 200),
            ),
          );
      },
    );
  });
}

/** The copies under `dataDir/persistent`. */
export class LmdbStore implements ReadableStore {
  syncedIn = 0;
  missing: string[] = [];
  readonly stamps = new Map<string, Stamp>();
  private readonly copies = new Map<string, CopyFile>();
  private readonly manifestPath: string;

  private constructor(readonly directory: string) {
    this.manifestPath = join(directory, 'manifest.json');
  }

  static async open(dataDir: string): Promise<LmdbStore> {
    const store = new LmdbStore(join(dataDir, 'persistent'));
    await mkdir(store.directory, { recursive: true, mode: 0o700 });
    const manifest = await readManifest(store.manifestPath);
    const paths = (await readdir(store.directory))
      .filter((file) => file.endsWith('.mdb'))
      .map((file) => join(store.directory, file));
    for (const [i, name] of (await verify(paths)).entries()) {
      if (paths[i] !== store.pathOf(name))
        throw damaged(paths[i], `it holds ${JSON.stringify(name)}, which belongs in another file`);
      store.adopt(name);
    }
    store.syncedIn = manifest.syncedIn;
    store.missing = manifest.copies.filter((name) => !store.stamps.has(name));
    return store;
  }

  private pathOf(name: string): string {
    return join(this.directory, fileNameOf(name));
  }

  private adopt(name: string): void {
    const copy = new CopyFile(this.pathOf(name), name);
    this.copies.set(name, copy);
    this.stamps.set(name, copy.header.stamp);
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

  async apply(name: string, stamp: Stamp, changes: Uint8Array): Promise<void> {
    const copy = this.copies.get(name);
    if (copy === undefined) {
      await this.replace(name, stamp, [changes]);
      return this.markSynced(this.syncedIn);
    }
    await copy.apply(stamp, changes);
    this.stamps.set(name, stamp);
  }

  /** The new copy is written beside the old one, and takes its place only when it is whole. */
  async replace(name: string, stamp: Stamp, pages: AsyncIterable<Uint8Array> | Uint8Array[]): Promise<void> {
    const path = this.pathOf(name);
    const removeDraft = (): Promise<unknown> =>
      Promise.all(['.new', '.new-lock'].map((end) => rm(path + end, { force: true })));
    await removeDraft();
    const draft = new CopyFile(`${path}.new`, name);
    try {
      for await (const entries of pages) await draft.apply(stamp, entries);
      await draft.close();
      await this.copies.get(name)?.close();
      await rm(`${path}-lock`, { force: true });
      await renameDurably(draft.path, path);
    } finally {
      await Promise.allSettled([draft.close()]);
      await removeDraft();
    }
    this.adopt(name);
  }

  async markSynced(generation: number): Promise<void> {
    await writeManifest(this.manifestPath, { syncedIn: generation, copies: [...this.copies.keys()] });
    this.syncedIn = generation;
    this.missing = [];
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.copies.values()].map((copy) => copy.close()));
  }
}
