// The record functions of the `append` row. A record is a list of entries of equal length.

function positionOf(list: Uint8Array | undefined, entry: Uint8Array): number {
  for (let at = 0; list !== undefined && at < list.length; at += entry.length) {
    if (Buffer.compare(list.subarray(at, at + entry.length), entry) === 0) return at;
  }
  return -1;
}

export function isAbsent(list: Uint8Array | undefined, entry: Uint8Array): boolean {
  return positionOf(list, entry) < 0;
}

export function without(list: Uint8Array | undefined, entry: Uint8Array): Uint8Array | false {
  const at = positionOf(list, entry);
  return list !== undefined && at >= 0 && Buffer.concat([list.subarray(0, at), list.subarray(at + entry.length)]);
}
