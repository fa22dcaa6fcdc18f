export const KEY_BYTES_MAX = 4096;
export const VALUE_BYTES_MAX = 16 * 1024 * 1024;
/** A function's result of up to this length is never dropped for want of room. */
export const KEPT_RESULT_BYTES_MAX = 1024;
export const DATABASE_NAME_BYTES_MAX = 255;
export const SHARDS_MAX = 64;
/** As many as `Key.partition` has values. */
export const PARTITION_COUNT = 4096;
export const NODES_MAX = 256;
/** That one node lists. */
export const PUBLIC_ADDRESSES_MAX = 256;
/** Clients' TCP connections to one node's public addresses that are tracked. */
export const CONNECTIONS_MAX = 10_000;
/** The longest delay that a Node.js timer takes. */
export const DURATION_MS_MAX = 2 ** 31 - 1;
/** The keys and values of one transaction, with 8 bytes for each: room for the largest record. */
export const TRANSACTION_BYTES_MAX = VALUE_BYTES_MAX + KEY_BYTES_MAX + 8;

/** What one change counts towards `TRANSACTION_BYTES_MAX`. */
export function changeBytes(key: Uint8Array, value: Uint8Array | undefined): number {
  return 8 + key.length + (value?.length ?? 0);
}
