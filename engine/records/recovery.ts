import { MainzError } from '../../api/errors.js';
import { assert } from '../assert.js';
import { type Key, neverFallsBack } from '../store/key.js';
import { Slot } from '../store/layout.js';
import type { Table } from '../store/table.js';
import { EMPTY_SLICE, type Frame, head, NO_SLICE, Slice } from '../wire/frame.js';
import { VALUE_BYTES_MAX } from '../../api/limits.js';
import type { ShardContext } from './context.js';
import type { Directory } from './directory.js';
import { expect, Flag, Peer } from '../wire/peer-frames.js';
import { Mark, Note } from './notes.js';
import type { Ownership } from './ownership.js';
import type { Link } from './routes.js';

type Stage = 'reporting' | 'awaitingPieces' | 'awaitingReports' | 'promoting' | 'open';

export interface RecoveryListener {
  /** Every member has entered the generation, and all that it sent ahead of its reports has arrived. */
  onAllReported(): void;
  /** For each record owned here that lists what nodes hold. */
  onOwnedList(key: Slice): void;
}

/**
 * Rebuilds the directory for a new generation. No value moves: each copy's key and RSN go to the record's lmaster,
 * and where nobody owns the record, the highest RSN does from then on (invariants R1 and R7). Owned records are
 * served throughout.
 */
export class Recovery {
  private stage: Stage = 'open';
  private cursor = 0;
  private awaitsPieces = false;
  private pieces = new Map<number, { node: number; bytes: Uint8Array }[]>();
  private readonly table: Table;

  constructor(
    private readonly context: ShardContext,
    private readonly directory: Directory,
    private readonly ownership: Ownership,
    private readonly listener: RecoveryListener,
  ) {
    this.table = context.table;
  }

  /** The recovery goes no further than its reports until `piecesSupplied`. */
  start(): void {
    const areLinksNew = this.context.routes.links.every((link) => !link.reported && !link.open);
    assert(areLinksNew, 'C3: a recovery counts no report of an earlier generation');
    this.stage = 'reporting';
    this.cursor = this.table.firstSlot;
    this.awaitsPieces = true;
    this.pieces = new Map();
  }

  abandon(): void {
    this.stage = 'open';
  }

  supplyPiece(key: Key, piece: Slice): void {
    if (this.awaitsPieces) this.context.routes.toLmaster(key.partition).write(head(Peer.piece), 0, 0, 0, key, piece);
  }

  piecesSupplied(): void {
    this.awaitsPieces = false;
  }

  /** Visits up to `slotsMax` slots. Returns whether there is more to do without waiting for anyone. */
  work(slotsMax: number): boolean {
    if (this.stage === 'open') return false;
    const links = this.context.routes.links;
    if (this.stage === 'reporting') {
      if (links.some((link) => link.congested)) return false;
      if (this.scan(slotsMax, this.report)) return true;
      this.stage = 'awaitingPieces';
    }
    if (this.stage === 'awaitingPieces') {
      if (this.awaitsPieces) return false;
      this.tellAll(Peer.reported);
      this.stage = 'awaitingReports';
    }
    if (this.stage === 'awaitingReports') {
      // A member that has yet to report may own the record, or have its newest copy (invariants R1 and R7).
      if (!links.every((link) => link.reported)) return false;
      this.stage = 'promoting';
      this.listener.onAllReported();
      this.cursor = this.table.firstSlot;
    }
    assert(!this.context.routes.loopback.open, 'R1: an lmaster opens only once each of its records has an owner');
    if (this.scan(slotsMax, this.promote)) return true;
    this.pieces = new Map();
    this.tellAll(Peer.open);
    this.stage = 'open';
    return false;
  }

  private scan(slotsMax: number, visit: (slot: number) => void): boolean {
    const table = this.table;
    const end = Math.min(table.slotsEnd, this.cursor + slotsMax * Slot.words);
    for (let slot = this.cursor; slot < end; slot += Slot.words) if (table.isLive(slot)) visit(slot);
    this.cursor = end;
    return end < table.slotsEnd;
  }

  private tellAll(type: number): void {
    for (const link of this.context.routes.links) link.write(head(type), 0, 0, 0, EMPTY_SLICE, NO_SLICE);
  }

  private readonly report = (slot: number): void => {
    const { table, context } = this;
    context.setMarks(slot, Mark.trail | Mark.unshared, 0);
    if (!table.hasCopy(slot)) {
      assert(!table.isOwned(slot), 'R1: an owner reports its record, or a second one would be promoted');
      return context.freeIfUnused(slot);
    }
    const index = table.index;
    const generation = index[slot + Slot.rsnGeneration];
    let flags: number = Flag.owned;
    if (!table.isOwned(slot)) {
      flags = context.routes.hasStayedSince(index[slot + Note.marks] & Mark.sentTo, generation) ? Flag.intact : 0;
    }
    if (flags === Flag.owned && neverFallsBack(table.keyOf(slot))) this.listener.onOwnedList(table.keyOf(slot));
    const link = context.routes.toLmaster(table.partitionOf(slot));
    link.write(head(Peer.report, flags), 0, generation, index[slot + Slot.rsnCount], table.keyOf(slot), NO_SLICE);
  };

  /** The directory entry for a reported key. A new one names this node, with no RSN. */
  private entryFor(key: Key, from: Link): number {
    const { routes } = this.context;
    expect(!from.reported && routes.lmasterOf(key.partition) === routes.self, 'a report out of turn');
    const slot = this.table.findOrInsert(key, true);
    if (slot === 0)
      throw new MainzError('FULL', "memoryLimitBytes is too low for this node's share of the cluster's keys");
    if (!this.context.isListed(slot)) {
      this.directory.list(slot, routes.self, routes.self);
      this.context.setMarks(slot, Mark.bestOwned | Mark.bestIntact, 0);
      this.table.index[slot + Note.bestGeneration] = 0;
    }
    return slot;
  }

  onReport(frame: Frame, key: Key, from: Link): void {
    const slot = this.entryFor(key, from);
    const index = this.table.index;
    const owned = (frame.flags & Flag.owned) !== 0;
    // An owner's thread may be raising the RSN while it is read, so an owner wins by its word and not by its RSN.
    if (this.context.isMarked(slot, Mark.bestOwned)) return expect(!owned, 'a second owner of one record');
    const best = index[slot + Note.bestGeneration];
    if (!owned && (frame.b < best || (frame.b === best && frame.c <= index[slot + Note.bestCount]))) return;
    index[slot + Note.bestGeneration] = frame.b;
    index[slot + Note.bestCount] = frame.c;
    const marks = owned ? Mark.bestOwned : (frame.flags & Flag.intact) !== 0 ? Mark.bestIntact : 0;
    this.context.setMarks(slot, Mark.bestOwned | Mark.bestIntact, marks);
    this.directory.list(slot, from.node, from.node);
  }

  onPiece(frame: Frame, key: Key, from: Link): void {
    const slot = this.entryFor(key, from);
    const pieces = this.pieces.get(slot) ?? [];
    pieces.push({ node: from.node, bytes: frame.value.toBytes() ?? new Uint8Array() });
    this.pieces.set(slot, pieces);
  }

  private readonly promote = (slot: number): void => {
    const { table, context } = this;
    if (!context.isListed(slot) || context.isMarked(slot, Mark.bestOwned)) return;
    const link = context.routes.to(this.directory.tailOf(slot), table.partitionOf(slot));
    const isLost = !context.isMarked(slot, Mark.bestIntact);
    const pieces = isLost ? this.pieces.get(slot) : undefined;
    if (pieces === undefined) {
      const flags = isLost && neverFallsBack(table.keyOf(slot)) ? Flag.rebuilt : 0;
      return link.write(head(Peer.promote, flags), 0, 0, 0, table.keyOf(slot), NO_SLICE);
    }
    let length = 0;
    const fitting = pieces
      .sort((a, b) => a.node - b.node)
      .map((piece) => piece.bytes)
      .filter((bytes) => {
        length += bytes.length;
        return length <= VALUE_BYTES_MAX;
      });
    link.write(head(Peer.promote, Flag.rebuilt), 0, 0, 0, table.keyOf(slot), Slice.of(Buffer.concat(fitting)));
  };

  onPromote(frame: Frame, key: Key, from: Link): void {
    const table = this.table;
    const slot = table.find(key);
    expect(slot !== 0 && !table.isOwned(slot) && !from.open, 'a promotion out of turn');
    if ((frame.flags & Flag.rebuilt) !== 0) table.storeOrSpill(slot, frame.value, true);
    this.ownership.promote(slot);
  }
}
