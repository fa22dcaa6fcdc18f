import type { PlainChange } from '../../api/group-protocol.js';

const BYTES_MAX = 256 * 1024 * 1024;
const REFERENCE_BYTES = 8;
/** What a change is taken to cost beside its data and its elders. */
const CHANGE_OVERHEAD_BYTES = 512;

function bytesOf({ member, elders }: PlainChange): number {
  return CHANGE_OVERHEAD_BYTES + member.data.length + (elders?.length ?? 0) * REFERENCE_BYTES;
}

/** Accounts for the changes that a node keeps for its members. One that many have yet to read is in memory once. */
export class Backlog<Reader> {
  private bytes = 0;
  private readonly readerCounts = new Map<PlainChange, number>();
  private readonly bytesByReader = new Map<Reader, number>();

  hold(reader: Reader, change: PlainChange): void {
    const before = this.readerCounts.get(change) ?? 0;
    this.readerCounts.set(change, before + 1);
    this.bytes += REFERENCE_BYTES + (before === 0 ? bytesOf(change) : 0);
    this.charge(reader, bytesOf(change));
  }

  release(reader: Reader, changes: readonly PlainChange[]): void {
    for (const change of changes) {
      const after = (this.readerCounts.get(change) as number) - 1;
      if (after === 0) this.readerCounts.delete(change);
      else this.readerCounts.set(change, after);
      this.bytes -= REFERENCE_BYTES + (after === 0 ? bytesOf(change) : 0);
      this.charge(reader, -bytesOf(change));
    }
  }

  /** The reader that is furthest behind, if too much is kept. */
  findLaggard(): Reader | undefined {
    if (this.bytes <= BYTES_MAX) return undefined;
    return [...this.bytesByReader].reduce((worst, each) => (each[1] > worst[1] ? each : worst))[0];
  }

  private charge(reader: Reader, bytes: number): void {
    const total = (this.bytesByReader.get(reader) ?? 0) + bytes;
    if (total === 0) this.bytesByReader.delete(reader);
    else this.bytesByReader.set(reader, total);
  }
}
