import { createHash } from 'node:crypto';

const KEY_SUFFIX = '258EAFA5-E914-47DA-95CA-C5AB0DC85B11';

/** The value of `Sec-WebSocket-Accept` that answers a `Sec-WebSocket-Key`. */
export function acceptanceOf(key: string): string {
  return createHash('sha1').update(`${key}${KEY_SUFFIX}`).digest('base64');
}

/**
 * A client names a shard in this header. Under TLS it also offers the same line as an ALPN protocol, since a connection
 * can change threads only before it is decrypted. Either way the line is in clear in the first bytes.
 */
export const SHARD_HEADER = 'mainz-shard';
/** Ends the number in an ALPN name, as the line's end does in a header. */
const SHARD_PATTERN = new RegExp(`${SHARD_HEADER}: ?(\\d{1,9})[\\r;]`, 'i');
const SEARCHED_BYTES_MAX = 8192;

export function shardAlpnName(shard: number): string {
  return `${SHARD_HEADER}:${shard};`;
}

/** The shard that a connection's first bytes name. A wrong guess costs only speed. */
export function shardNamedIn(firstBytes: Buffer): number | undefined {
  const match = SHARD_PATTERN.exec(firstBytes.toString('latin1', 0, SEARCHED_BYTES_MAX));
  return match === null ? undefined : Number(match[1]);
}
