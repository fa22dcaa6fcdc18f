import { isUtf8 } from 'node:buffer';
import type { HotKey } from '../../api/observation-types.js';
import { ESCAPED_PREFIX, REPLICATED_PREFIX } from '../../api/replication.js';
import { REPLICATED_NAMES_MAX } from '../../engine/cluster/findings.js';
import { type DatabaseId, digestOfName } from '../../engine/store/key.js';
import { DATABASE_ID_BYTES } from '../../engine/wire/frame.js';
import { SHOWN_KEY_BYTES } from './meter.js';

const DATABASES_MAX = 16_384;
const UTF8_BYTES_MAX = 4;
/** The first of every replicated database's id. */
const REPLICATED_BYTE = digestOfName(REPLICATED_PREFIX)[0] & 0xff;

function keyText(key: Buffer): string {
  const shown = key.subarray(0, SHOWN_KEY_BYTES);
  let text = '';
  for (let at = 0; at < shown.length;) {
    let length = 1;
    while (length <= UTF8_BYTES_MAX && !isUtf8(shown.subarray(at, at + length))) length++;
    const character = length > UTF8_BYTES_MAX ? '\0' : shown.toString('utf8', at, at + length);
    if (/\p{Control}/u.test(character)) text += `\\x${shown[at++].toString(16).padStart(2, '0')}`;
    else [text, at] = [text + (character === '\\' ? '\\\\' : character), at + length];
  }
  return key.length > SHOWN_KEY_BYTES ? `${text}…` : text;
}

export type Label = Pick<HotKey, 'database' | 'replicated' | 'key'>;

/** Turns keys as the tables have them into text. A table knows only a digest of a database's name. */
export class Labels {
  private readonly databases = new Map<string, string>();
  /** The latest that this node's own threads and clients have used. */
  readonly replicatedNames: string[] = [];

  addDatabase(id: DatabaseId, name: string): void {
    if (!name.startsWith(REPLICATED_PREFIX))
      return this.add(id, name.startsWith(ESCAPED_PREFIX) ? name.slice(1) : name);
    const { replicatedNames } = this;
    const ownName = name.slice(REPLICATED_PREFIX.length);
    this.add(id, ownName);
    if (!replicatedNames.includes(ownName) && replicatedNames.push(ownName) > REPLICATED_NAMES_MAX)
      replicatedNames.shift();
  }

  /** From another node. */
  addReplicatedNames(names: string[]): void {
    for (const name of names) this.add(digestOfName(REPLICATED_PREFIX + name), name);
  }

  private add(id: DatabaseId, name: string): void {
    if (this.databases.size >= DATABASES_MAX) return;
    this.databases.set(Buffer.from(Int32Array.from(id).buffer).toString('hex'), name);
  }

  /** `fullKey` is in Latin-1, and starts with the database's id. */
  of(fullKey: string): Label {
    const bytes = Buffer.from(fullKey, 'latin1');
    const id = bytes.toString('hex', 0, DATABASE_ID_BYTES);
    return {
      database: this.databases.get(id) ?? id,
      ...(bytes[0] === REPLICATED_BYTE && { replicated: true }),
      key: keyText(bytes.subarray(DATABASE_ID_BYTES)),
    };
  }

  /** For what was labelled with a replicated database's id, for want of its name. */
  rename<T extends Label>(item: T): T {
    return item.replicated === true ? { ...item, database: this.databases.get(item.database) ?? item.database } : item;
  }
}
