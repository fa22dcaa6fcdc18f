import type { Key } from '../store/key.js';
import { Lock, Slot } from '../store/layout.js';
import type { Table } from '../store/table.js';
import { type Frame, head, NO_SLICE } from '../wire/frame.js';
import type { ShardContext } from './context.js';
import { expect, Peer } from '../wire/peer-frames.js';
import { Mark, Note } from './notes.js';
import type { Link } from './routes.js';

/** A record is lent from this many reads by other nodes with no lock in between. */
const CONTENDED_READS = 3;
const RUN_BITS = 4;

interface Loan {
  nodes: Set<number>;
  /** `forgotten`: its generation is over, and the delegates drop their copies as they enter the next. */
  stage: 'open' | 'revoking' | 'forgotten';
}

/**
 * Read-only copies. The owner knows who has one, and nobody writes until each of them has given it up or is excluded
 * (invariant R5).
 */
export class Delegation {
  /** Called when a record has no delegates left. */
  onRevoked: (slot: number) => void = () => {};
  private readonly table: Table;
  private readonly loans = new Map<number, Loan>();
  private readonly borrowed = new Set<number>();

  constructor(
    private readonly context: ShardContext,
    private readonly isEnabled: boolean,
  ) {
    this.table = context.table;
  }

  /** Answers another node's read of an owned record with a copy to keep, if it is worth it. Returns whether it did. */
  lend(slot: number, link: Link, readId: number): boolean {
    const { table, context } = this;
    const { index } = table;
    if (!this.isEnabled || link === context.routes.loopback || !table.isOwned(slot) || table.isEmpty(slot))
      return false;
    let loan = this.loans.get(slot);
    // Writers go first: a record that anyone waits for is not lent.
    if (
      context.queues.peek(slot) !== undefined ||
      (loan === undefined ? !this.isContended(slot) : loan.stage !== 'open')
    )
      return false;
    if (loan === undefined) {
      if (!table.barUnlessHeld(slot, Lock.lent)) return false;
      loan = { nodes: new Set(), stage: 'open' };
      this.loans.set(slot, loan);
    }
    loan.nodes.add(link.node);
    context.setMarks(slot, Mark.delegated | Mark.unshared, Mark.delegated);
    table.raiseRsn(slot);
    link.write(
      head(Peer.lend),
      readId,
      index[slot + Slot.rsnGeneration],
      index[slot + Slot.rsnCount],
      table.keyOf(slot),
      table.storedValue(slot),
    );
    // The owner's RSN stays above that of the copy (invariant R1).
    table.raiseRsn(slot);
    context.delegations++;
    return true;
  }

  private isContended(slot: number): boolean {
    const { index } = this.table;
    const sinceLock = index[slot + Slot.rsnCount] << RUN_BITS;
    const run = (index[slot + Note.readRun] - sinceLock) | 0;
    const reads = run >= 0 && run < CONTENDED_READS ? run + 1 : 1;
    index[slot + Note.readRun] = sinceLock + reads;
    return reads === CONTENDED_READS;
  }

  onLend(frame: Frame, key: Key, from: Link): void {
    const { table } = this;
    const slot = table.findOrInsert(key, false);
    if (slot === 0) return;
    expect(!table.isOwned(slot), 'a copy for the owner');
    if (this.borrowed.has(slot)) return;
    if (!table.store(slot, frame.value, false)) return this.context.freeIfUnused(slot);
    table.setRsn(slot, frame.b, frame.c);
    this.context.setMarks(
      slot,
      Mark.sentTo | Mark.trail | Mark.hollow | Mark.delegated,
      from.node | Mark.trail | Mark.delegated,
    );
    table.setFlag(slot, Lock.borrowed);
    this.borrowed.add(slot);
  }

  /** Returns whether the record still has delegates. They are asked to give it up. */
  revoke(slot: number): boolean {
    const { table, context } = this;
    const loan = table.has(slot, Lock.lent) ? this.loans.get(slot) : undefined;
    if (loan?.stage !== 'open') return loan !== undefined;
    loan.stage = 'revoking';
    context.revocations++;
    for (const node of loan.nodes) {
      context.routes.to(node, table.partitionOf(slot)).write(head(Peer.revoke), 0, 0, 0, table.keyOf(slot), NO_SLICE);
    }
    return true;
  }

  onRevoke(key: Key, from: Link): void {
    const slot = this.table.find(key);
    if (this.borrowed.delete(slot)) this.table.clearFlag(slot, Lock.borrowed);
    from.write(head(Peer.revoked), 0, 0, 0, key, NO_SLICE);
  }

  onConfirmed(key: Key, from: Link): void {
    const slot = this.table.find(key);
    const loan = this.loans.get(slot);
    expect(loan?.stage === 'revoking' && loan.nodes.delete(from.node), 'a confirmation of no revocation');
    if (loan.nodes.size === 0) this.end(slot);
  }

  private end(slot: number): void {
    this.loans.delete(slot);
    this.table.clearFlag(slot, Lock.lent);
    this.onRevoked(slot);
  }

  forgetGeneration(): void {
    for (const slot of this.borrowed) this.table.clearFlag(slot, Lock.borrowed);
    this.borrowed.clear();
    for (const loan of this.loans.values()) loan.stage = 'forgotten';
  }

  /** Each survivor has dropped its copies before it reported, and the lease of every other delegate has run out (invariant C2). */
  onAllReported(): void {
    for (const [slot, loan] of this.loans) if (loan.stage === 'forgotten') this.end(slot);
  }

  discard(): void {
    this.loans.clear();
  }
}
