import { createHash } from 'node:crypto';
import { createRequire } from 'node:module';
import { crc32 } from 'node:zlib';
import type * as Lmdb from 'lmdb';
import { KEY_BYTES_MAX } from '../../api/limits.js';
import { type Field, packFields, unpackFields } from '../../api/operations.js';
import { stampSchema } from '../../engine/persistent/catch-up.js';
import { NO_STAMP, type Page, type Stamp } from '../../engine/persistent/store.js';

/**
 * One persistent database is one LMDB file, in format 1:
 *
 *   key 0x01            JSON: format, name, stamp, and the XOR of all entries' checksums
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

export interface CopyHeader {
  format: number;
  name: string;
  stamp: Stamp;
  checksum: number;
}

function storedKey(key: Uint8Array): Buffer {
  return Buffer.concat(
    key.length <= PLAIN_KEY_BYTES_MAX ? [Buffer.of(2), key] : [Buffer.of(3), createHash('sha256').update(key).digest()],
  );
}

function encodeEntry(key: Uint8Array, value: Uint8Array): Buffer {
  const entry = Buffer.concat([Buffer.alloc(ENTRY_HEADER_BYTES), key, value]);
  entry.writeUInt16LE(key.length, 4);
  entry.writeUInt32LE(crc32(entry.subarray(4)));
  return entry;
}

export class CopyFile {
  header: CopyHeader;
  private readonly db: Lmdb.RootDatabase<Buffer, Buffer>;

  constructor(
    readonly path: string,
    name: string,
    readOnly = false,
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
    this.db = open<Buffer, Buffer>({ path, readOnly, ...options });
    const stored = this.db.get(HEADER_KEY);
    this.header =
      stored === undefined
        ? { format: FORMAT, name, stamp: NO_STAMP, checksum: 0 }
        : (JSON.parse(stored.toString()) as CopyHeader);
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
      if ((bytes += value.length + 2) > PAGE_BYTES && fields.length > 0)
        return { entries: packFields(fields), next: key };
      fields.push(...this.decode(value));
    }
    return { entries: packFields(fields), next: undefined };
  }

  /** LMDB's own thread writes the batch, all or nothing. Keys must not repeat across calls that overlap. */
  async apply(stamp: Stamp, changes: Uint8Array): Promise<void> {
    const { db } = this;
    const fields = unpackFields(changes);
    const writes = new Map<string, [Buffer, Buffer | undefined]>();
    for (let i = 0; i < fields.length; i += 2) {
      const [key, value] = [fields[i], fields[i + 1]];
      // Only a faulty peer sends such a key. Every node skips it alike, where a throw would stop them all.
      if (key === undefined || key.length > KEY_BYTES_MAX) continue;
      const stored = storedKey(key);
      writes.set(stored.toString('latin1'), [stored, value && encodeEntry(key, value)]);
    }
    const header = { ...this.header, stamp };
    for (const [key, entry] of writes.values())
      header.checksum ^= (db.get(key)?.readInt32LE() ?? 0) ^ (entry?.readInt32LE() ?? 0);
    const committing = db.batch(() => {
      const ignore = (): void => {};
      for (const [key, entry] of writes.values())
        (entry === undefined ? db.remove(key) : db.put(key, entry)).catch(ignore);
      db.put(HEADER_KEY, Buffer.from(JSON.stringify(header))).catch(ignore);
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

  close(): Promise<void> {
    return this.db.close();
  }
}
