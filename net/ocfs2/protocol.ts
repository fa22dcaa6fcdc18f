import { constants } from 'node:os';

/** Every message, in either direction, is this long: text, then NUL fill. Text is kept as Latin-1, byte for byte. */
export const MESSAGE_BYTES = 256;
export const ITEM_BYTES_MAX = MESSAGE_BYTES - 'ITEM '.length - 1;

const ARGUMENT_COUNTS = { MOUNT: 5, MRESULT: 4, UNMOUNT: 3, LISTCLUSTERS: 0, LISTFS: 2, DUMP: 0 } as const;

export interface Request {
  command: keyof typeof ARGUMENT_COUNTS;
  fields: string[];
}

/** Undefined for what gets no reply: an unknown command, or too few arguments. The last argument takes the rest. */
export function decodeRequest(message: Buffer): Request | undefined {
  const [text] = message.toString('latin1', 0, MESSAGE_BYTES - 1).split('\0', 1);
  const [word, ...words] = text.split(' ');
  if (!Object.hasOwn(ARGUMENT_COUNTS, word)) return undefined;
  const command = word as Request['command'];
  const count = ARGUMENT_COUNTS[command];
  if (count === 0) return words.length === 0 ? { command, fields: [] } : undefined;
  if (words.length < count) return undefined;
  return { command, fields: [...words.slice(0, count - 1), words.slice(count - 1).join(' ')] };
}

export function encodeMessages(texts: readonly string[]): Buffer {
  const messages = Buffer.alloc(texts.length * MESSAGE_BYTES);
  texts.forEach((text, i) => messages.write(text, i * MESSAGE_BYTES, MESSAGE_BYTES - 1, 'latin1'));
  return messages;
}

export const OK = 'STATUS 0 OK';

export function listOf(items: readonly string[]): string[] {
  return [`ITEMCOUNT ${items.length}`, ...items.map((item) => `ITEM ${item}`), OK];
}

export type Errno = keyof typeof constants.errno;

export function statusOf(errno: Errno, why: string): string {
  return `STATUS ${constants.errno[errno] ?? constants.errno.EIO} ${why}`;
}
