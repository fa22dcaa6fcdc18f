import { textField } from '../../api/operations.js';
import { expect, Peer } from '../records/messages.js';
import type { Stamp } from './store.js';

/** Each keeps files open on every node, and a node that runs out of those stops. */
const DATABASES_MAX = 128;

export interface Proposal {
  id: string;
  from: number;
  baseSequence: number;
  changes: Uint8Array;
}

export interface SequencerHost {
  readonly generation: number;
  readonly members: readonly number[];
  databaseCount(): number;
  stampOf(name: string): Stamp;
  tell(node: number, type: number, name: string, fields: Uint8Array[]): void;
}

/** Puts one generation's commits in order, one at a time for each database. The member with the lowest id does it. */
export class Sequencer {
  private isOpen = false;
  private readonly lines = new Map<string, { waiting: Proposal[]; awaited: Set<number> }>();

  constructor(private readonly host: SequencerHost) {}

  /** Every member has the same copies. */
  open(): void {
    this.isOpen = true;
    for (const name of [...this.lines.keys()]) this.advance(name);
  }

  propose(name: string, proposal: Proposal): void {
    const line = this.lines.get(name) ?? { waiting: [], awaited: new Set<number>() };
    this.lines.set(name, line);
    line.waiting.push(proposal);
    this.advance(name);
  }

  onApplied(name: string, node: number): void {
    const { host } = this;
    const awaited = this.lines.get(name)?.awaited;
    expect(awaited?.delete(node) === true, 'a confirmation of no commit');
    if (awaited.size > 0) return;
    for (const member of host.members) host.tell(member, Peer.committed, name, []);
    this.advance(name);
  }

  private advance(name: string): void {
    const { host } = this;
    const line = this.lines.get(name);
    if (line === undefined || !this.isOpen || line.awaited.size > 0) return;
    const last = host.stampOf(name);
    for (let proposal; (proposal = line.waiting.shift()) !== undefined;) {
      const newCount = [...this.lines].filter(
        ([other, { awaited }]) => awaited.size > 0 && host.stampOf(other).sequence === 0,
      ).length;
      if (last.sequence === 0 && host.databaseCount() + newCount >= DATABASES_MAX) {
        host.tell(
          proposal.from,
          Peer.conflict,
          name,
          [proposal.id, `a cluster may have ${DATABASES_MAX} persistent databases`].map(textField),
        );
        continue;
      }
      if (proposal.baseSequence !== last.sequence) {
        host.tell(proposal.from, Peer.conflict, name, [textField(proposal.id)]);
        continue;
      }
      const stamp = {
        generation: host.generation,
        sequence: last.sequence + 1,
        commits: [proposal.id, ...last.commits.slice(0, 1)],
      };
      line.awaited = new Set(host.members);
      for (const member of host.members)
        host.tell(member, Peer.apply, name, [textField(JSON.stringify(stamp)), proposal.changes]);
      return;
    }
    this.lines.delete(name);
  }
}
