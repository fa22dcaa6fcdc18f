import { isUtf8 } from 'node:buffer';
import type { DatabaseId } from '../../engine/store/key.js';
import { DATABASE_ID_BYTES } from '../../engine/wire/frame.js';
import { SHOWN_KEY_BYTES } from './meter.js';

const DATABASES_MAX = 16_384;
const UTF8_BYTES_MAX = 4;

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

/** Turns keys as the tables have them into text. A table knows only a digest of a database's name. */
export class Labels {
  private readonly databases = new Map<string, string>();

  addDatabase(id: DatabaseId, name: string): void {
    if (this.databases.size >= DATABASES_MAX) return;
    this.databases.set(Buffer.from(Int32Array.from(id).buffer).toString('hex'), name);
  }

  /** `fullKey` is in Latin-1, and starts with the database's id. */
  of(fullKey: string): { database: string; key: string } {
    const bytes = Buffer.from(fullKey, 'latin1');
    const id = bytes.toString('hex', 0, DATABASE_ID_BYTES);
    return { database: this.databases.get(id) ?? id, key: keyText(bytes.subarray(DATABASE_ID_BYTES)) };
  }
}
