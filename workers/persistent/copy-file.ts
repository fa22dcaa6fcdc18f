import { createHash } from 'node:crypto';
import { open as openFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import type * as Lmdb from 'lmdb';
import { z } from 'zod';
import { KEY_BYTES_MAX } from '../../api/limits.js';
import { type Field, packFields, unpackFields } from '../../api/operations.js';
import { bareHead } from '../../engine/persistent/history.js';
import { spansSchema, stampSchema } from '../../engine/persistent/schemas.js';
import { type Head, NO_STAMP, type Page, type Stamp } from '../../engine/persistent/store.js';
import { type Database, KeyLog, type LogState, type Write } from './key-log.js';

/**
 * One persistent database is one LMDB file, in format 1:
 *
 *   key 0x01            JSON: format, name, stamp, the XOR of all entries' checksums, and optionally a history
 *   key 0x01 SEQUENCE   the log, by a big-endian double: CRC-32 of the rest (4 bytes), the sequence before (a double), keys
 *   key 0x02 KEY        an entry: CRC-32 of the rest (4 bytes), the key's length (2), the key, the value
 *   key 0x03 SHA-256    the same, for a key that is too long for LMDB
 */
const FORMAT = 1;
const HEADER_KEY = Buffer.of(1);
const FIRST_ENTRY_KEY = Buffer.of(2);
const PLAIN_KEY_BYTES_MAX = 500;
const ENTRY_HEADER_BYTES = 6;
/** A page is one entry, or several up to this size. */
const PAGE_BYTES = 256 * 1024;
/** A commit may have a million changes, and its thread also serves locks and heartbeats. */
const CHANGES_PER_TURN = 4096;

const historySchema = z.object({
  /** The sequence at which it was written. A writer that keeps no history leaves it behind. */
  at: z.number(),
  spans: spansSchema,
  log: z.object({ start: z.number(), bytes: z.number() }),
});

export interface CopyHeader {
  format: number;
  name: string;
  stamp: Stamp;
  checksum: number;
  history?: z.infer<typeof historySchema>;
}

interface Statistics {
  pageSize: number;
  treeBranchPageCount: number;
  treeLeafPageCount: number;
  overflowPages: number;
}

function bytesIn({ pageSize, treeBranchPageCount, treeLeafPageCount, overflowPages }: Statistics): number {
  return pageSize * (treeBranchPageCount + treeLeafPageCount + overflowPages);
}

function headIn({ stamp, history }: CopyHeader): Head {
  return history?.at === stamp.sequence ? { stamp, spans: history.spans } : bareHead(stamp);
}

function logIn({ stamp, history }: CopyHeader): LogState {
  return history?.at === stamp.sequence ? history.log : { start: stamp.sequence, bytes: history?.log.bytes ?? 0 };
}

function storedKey(key: Uint8Array): Buffer {
  if (key.length <= PLAIN_KEY_BYTES_MAX) return Buffer.concat([FIRST_ENTRY_KEY, key]);
  return Buffer.concat([Buffer.of(3), createHash('sha256').update(key).digest()]);
}

function encodeEntry(key: Uint8Array, value: Uint8Array): Buffer {
  const entry = Buffer.allocUnsafe(ENTRY_HEADER_BYTES + key.length + value.length);
  entry.set(key, ENTRY_HEADER_BYTES);
  entry.set(value, ENTRY_HEADER_BYTES + key.length);
  entry.writeUInt16LE(key.length, 4);
  entry.writeUInt32LE(crc32(entry.subarray(4)));
  return entry;
}

export class CopyFile {
  header: CopyHeader;
  /** A long write has got on, so its disk is not hung. */
  onProgress = (): void => {};
  private writing: Promise<void> | undefined = undefined;
  private readonly db: Database;
  private readonly log: KeyLog;

  constructor(
    readonly path: string,
    name: string,
    /** A draft's writes are not synced. */
    mode?: 'readOnly' | 'draft',
  ) {
    const { open } = createRequire(import.meta.url)('lmdb') as typeof Lmdb;
    const options = {
      keyEncoding: 'binary',
      encoding: 'binary',
      // Without it, a commit that has resolved is on disk.
      overlappingSync: false,
      // That batch has a promise which nobody can reach, so a failed commit would end the thread.
      eventTurnBatching: false,
      noSubdir: true,
      permissionsMode: 0o600,
    } as const;
    this.db = open<Buffer, Buffer>({ path, readOnly: mode === 'readOnly', noSync: mode === 'draft', ...options });
    this.log = new KeyLog(this.db, () => this.usedBytes());
    this.header = this.readHeader() ?? { format: FORMAT, name, stamp: NO_STAMP, checksum: 0 };
  }

  private readHeader(): CopyHeader | undefined {
    const stored = this.db.get(HEADER_KEY);
    if (stored === undefined) return undefined;
    const header = JSON.parse(stored.toString()) as CopyHeader;
    return { ...header, history: historySchema.safeParse(header.history).data };
  }

  /** As of the last write that has resolved. */
  get head(): Head {
    return headIn(this.header);
  }

  /** As of what this turn reads, which a write may have changed before it resolves. */
  visibleHead(): Head {
    return headIn(this.readHeader() ?? this.header);
  }

  keysAfter(sequence: number): ReturnType<KeyLog['keysAfter']> {
    const header = this.readHeader() ?? this.header;
    return this.log.keysAfter(logIn(header), sequence, header.stamp.sequence);
  }

  usedBytes(): number {
    return bytesIn(this.db.getStats() as Statistics);
  }

  /** LMDB never shrinks a file, but uses its free pages again. */
  reusableBytes(fileBytes: number): number {
    const statistics = this.db.getStats() as Statistics & { free: Statistics };
    const metaBytes = 2 * statistics.pageSize;
    return Math.max(0, fileBytes - bytesIn(statistics) - bytesIn(statistics.free) - metaBytes);
  }

  /** Frees what a failed write has appended. No write may be under way. */
  async trim(): Promise<void> {
    const { pageSize, lastPageNumber } = this.db.getStats() as Statistics & { lastPageNumber: number };
    const committedBytes = pageSize * (lastPageNumber + 1);
    const file = await openFile(this.path, 'r+');
    try {
      if ((await file.stat()).size <= committedBytes) return;
      // The disk must not be left with a header that names the pages which go.
      await file.datasync();
      await file.truncate(committedBytes);
    } finally {
      await file.close();
    }
  }

  private decode(entry: Buffer): [Uint8Array, Uint8Array] {
    if (crc32(entry.subarray(4)) !== entry.readUInt32LE())
      throw new Error(`${this.path} has an entry with a wrong checksum`);
    const valueAt = ENTRY_HEADER_BYTES + entry.readUInt16LE(4);
    return [entry.subarray(ENTRY_HEADER_BYTES, valueAt), entry.subarray(valueAt)];
  }

  read(key: Uint8Array): Field {
    const entry = this.db.get(storedKey(key));
    return entry && this.decode(entry)[1];
  }

  page(cursor: Uint8Array): Page {
    const fields: Uint8Array[] = [];
    let bytes = 0;
    const isCursor = cursor.length <= 1 + PLAIN_KEY_BYTES_MAX && FIRST_ENTRY_KEY.compare(cursor) < 0;
    for (const { key, value } of this.db.getRange({ start: isCursor ? Buffer.from(cursor) : FIRST_ENTRY_KEY })) {
      bytes += value.length + 2;
      if (bytes > PAGE_BYTES && fields.length > 0) return { entries: packFields(fields), next: key };
      fields.push(...this.decode(value));
    }
    return { entries: packFields(fields), next: undefined };
  }

  /** One commit, or several that were missed. With `isRewind`, `head` does not follow from this copy's. */
  patch(head: Head, changes: Uint8Array, isRewind: boolean): Promise<void> {
    const [before, from, to] = [logIn(this.header), this.header.stamp.sequence, head.stamp.sequence];
    this.writing = this.write(head, changes, (keys, writes) =>
      isRewind ? this.log.restart(before, to, writes) : this.log.append(before, from, to, keys, writes),
    );
    return this.writing;
  }

  /** For a draft, whose log starts where it ends. */
  fill(changes: Uint8Array, head = this.head): Promise<void> {
    this.writing = this.write(head, changes, () => ({ start: head.stamp.sequence, bytes: 0 }));
    return this.writing;
  }

  /** LMDB's own thread writes the batch, all or nothing. Calls must not overlap. */
  private async write(
    { stamp, spans }: Head,
    changes: Uint8Array,
    log: (keys: Uint8Array[], writes: Write[]) => LogState,
  ): Promise<void> {
    const { db } = this;
    const fields = unpackFields(changes);
    const entries = new Map<string, Write>();
    const keys: Uint8Array[] = [];
    let { checksum } = this.header;
    for (let i = 0; i < fields.length; i += 2) {
      if (i > 0 && i % (2 * CHANGES_PER_TURN) === 0) {
        await nextTurn();
        this.onProgress();
      }
      const [key, value] = [fields[i], fields[i + 1]];
      // Only a faulty peer sends such a key. Every node skips it alike, where a throw would stop them all.
      if (key === undefined || key.length > KEY_BYTES_MAX) continue;
      const stored = storedKey(key);
      const name = stored.toString('latin1');
      const earlier = entries.get(name);
      const former = earlier === undefined ? db.get(stored) : earlier[1];
      const entry = value && encodeEntry(key, value);
      checksum ^= (former?.readInt32LE() ?? 0) ^ (entry?.readInt32LE() ?? 0);
      entries.set(name, [stored, entry]);
      keys.push(key);
    }
    const writes = [...entries.values()];
    const header = { ...this.header, stamp, checksum, history: { at: stamp.sequence, spans, log: log(keys, writes) } };
    writes.push([HEADER_KEY, Buffer.from(JSON.stringify(header))]);
    const committing = db.batch(() => {
      const ignore = (): void => {};
      let handled: Promise<boolean> | undefined;
      for (const [key, entry] of writes) {
        // Nearly all share one promise.
        const written = entry === undefined ? db.remove(key) : db.put(key, entry);
        if (written !== handled) written.catch(ignore);
        handled = written;
      }
    });
    // The cause of a failed commit comes as a promise of its own.
    await committing.catch(async (error: { commitError?: Promise<never> }) =>
      Promise.reject((await error.commitError) ?? error),
    );
    db.resetReadTxn();
    this.header = header;
  }

  /** Reads every entry. Throws what is wrong. */
  verify(): void {
    const { format, stamp, checksum } = this.header;
    if (format !== FORMAT) throw new Error(`it has format ${format}, which needs a later version of mainz`);
    if (this.db.get(HEADER_KEY) === undefined || !stampSchema.safeParse(stamp).success)
      throw new Error('its header is missing');
    let found = 0;
    for (const { key, value } of this.db.getRange({ start: FIRST_ENTRY_KEY })) {
      if (!storedKey(this.decode(value)[0]).equals(key)) throw new Error('an entry is under the wrong key');
      found ^= value.readInt32LE();
    }
    if (found !== checksum) throw new Error('entries are missing');
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.writing]);
    await this.db.close();
  }
}
