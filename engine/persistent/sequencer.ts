import { type Field, textField } from '../../api/operations.js';
import type { ShardContext } from '../records/context.js';
import { expect, Peer } from '../wire/peer-frames.js';
import { bytesToStore } from './room.js';
import { jsonField, type RestoreStep } from './schemas.js';
import { isLogged, NO_STAMP, type PersistentStore, type Stamp } from './store.js';
import type { GenerationState } from './generation-state.js';

/** Each keeps files open on every node, and a node that runs out of those stops. */
const DATABASES_MAX = 128;
const RESTORES_MAX = 4;
/** A smaller commit fits the reserve, and so asks for room only while some disk is tight. */
const UNASKED_BYTES_MAX = 32 * 1024;
const WAITING_BYTES_MAX = 128 * 1024 * 1024;
/** A restore whose next part takes longer has lost its command, and its drafts are dropped. */
const RESTORE_IDLE_MS = 30_000;

export interface Proposal {
  id: string;
  from: number;
  baseSequence: number;
  changes: Uint8Array;
  restore: RestoreStep | undefined;
}

/** One question to the write set about a proposal. */
interface Round {
  bytes: number;
  awaited: Set<number>;
  /** Of those that had no room. */
  complaints: string[];
  onAnswered(complaints: string[]): void;
}

/** Puts one generation's commits in order, one at a time for each database. */
export class Sequencer {
  private readonly waiting = new Map<string, Proposal[]>();
  private readonly rounds = new Map<string, Round>();
  private readonly restores = new Map<string, { id: string; nextIndex: number; endsAtMs: number }>();
  /** Members for whose catch-up the commits pause, and whether each has been told that they have. */
  private readonly holders = new Map<number, boolean>();
  private readonly tight = new Set<number>();

  constructor(
    private readonly context: ShardContext,
    private readonly state: GenerationState,
    private readonly store: PersistentStore | undefined,
  ) {}

  private stampOf(name: string): Stamp {
    return this.store?.stamps.get(name) ?? NO_STAMP;
  }

  propose(name: string, proposal: Proposal): void {
    const line = this.waiting.get(name) ?? [];
    if (line.reduce((sum, { changes }) => sum + changes.length, 0) > WAITING_BYTES_MAX)
      return this.refuse(name, proposal, 'too many commits wait for this database');
    line.push(proposal);
    this.waiting.set(name, line);
    this.advance();
  }

  tellStamps(node: number): void {
    this.state.tell(node, Peer.stamps, '', [jsonField([...(this.store?.stamps ?? [])])]);
  }

  hold(node: number): void {
    this.holders.set(node, false);
    this.advance();
  }

  /** With `joins`, the member has every commit on disk, and each later one needs it. */
  release(node: number, joins: boolean): void {
    expect(this.holders.get(node) === true, 'the end of no pause');
    this.holders.delete(node);
    if (joins) {
      this.state.writers.add(node);
      this.state.tellAll(Peer.joined, [textField(node)]);
      // It has none of their parts, so they must start again.
      for (const name of [...this.restores.keys()]) this.dropRestore(name);
    }
    this.advance();
  }

  setTight(node: number, isTight: boolean): void {
    if (isTight) this.tight.add(node);
    else this.tight.delete(node);
  }

  onApplied(name: string, node: number, complaint: string | undefined): void {
    const round = this.rounds.get(name);
    expect(round?.awaited.delete(node) === true, 'a confirmation of no commit');
    if (complaint !== undefined) round.complaints.push(complaint);
    if (round.awaited.size > 0) return;
    this.rounds.delete(name);
    round.onAnswered(round.complaints);
    this.advance();
  }

  tick(): void {
    for (const [name, { endsAtMs }] of this.restores) {
      if (this.rounds.has(name)) continue;
      if (this.context.lease.now() >= endsAtMs) this.dropRestore(name);
      else this.context.env.wakeAt(endsAtMs);
    }
  }

  advance(): void {
    if (!this.state.isOpen) return;
    for (const [node, isTold] of this.holders) {
      if (isTold || this.rounds.size > 0) continue;
      this.holders.set(node, true);
      this.tellStamps(node);
    }
    if (this.holders.size > 0) return;
    for (const [name, line] of this.waiting) {
      while (line.length > 0 && !this.rounds.has(name)) this.begin(name, line.shift() as Proposal);
      if (line.length === 0) this.waiting.delete(name);
    }
  }

  private begin(name: string, proposal: Proposal): void {
    const last = this.stampOf(name);
    if (last.sequence === 0 && this.databaseCount() >= DATABASES_MAX)
      return this.refuse(name, proposal, `a cluster may have ${DATABASES_MAX} persistent databases`);
    if (proposal.baseSequence !== last.sequence) return this.refuse(name, proposal, undefined);
    const { restore } = proposal;
    const isForDraft = restore !== undefined && restore.step !== 'inPlace';
    if (!isForDraft || (restore.step === 'part' && restore.index === 0)) {
      this.dropRestore(name);
      if (isForDraft && this.restores.size >= RESTORES_MAX)
        return this.refuse(name, proposal, `${RESTORES_MAX} restores may run at a time`);
      if (isForDraft) this.restores.set(name, { id: restore.id, nextIndex: 0, endsAtMs: Infinity });
    } else if (this.restores.get(name)?.id !== restore.id || this.restores.get(name)?.nextIndex !== restore.index) {
      return this.refuse(name, proposal, undefined);
    }
    const bytes = isLogged(this.store) ? bytesToStore(proposal.changes) : 0;
    const write = (): void =>
      restore?.step === 'part' ? this.stage(name, proposal, bytes) : this.commit(name, proposal, bytes);
    const underWayBytes = [...this.rounds.values()].reduce((sum, round) => sum + round.bytes, bytes);
    const needsRoom = bytes > 0 || (last.sequence === 0 && isLogged(this.store));
    if (!needsRoom || (underWayBytes <= UNASKED_BYTES_MAX && this.tight.size === 0)) return write();
    // A node of the first release cannot be asked, but disks tend to fill together.
    const asked = this.state.hasLogs ? this.state.writers : [this.state.self];
    this.ask(name, asked, Peer.wantRoom, [jsonField({ bytes: underWayBytes, isForDraft })], bytes, ([complaint]) => {
      if (complaint === undefined) return write();
      this.dropRestore(name);
      this.refuse(name, proposal, complaint);
    });
  }

  private databaseCount(): number {
    const begun = [...this.rounds.keys()].filter((name) => this.stampOf(name).sequence === 0);
    return (this.store?.stamps.size ?? 0) + begun.length;
  }

  private commit(name: string, proposal: Proposal, bytes: number): void {
    const { state } = this;
    const last = this.stampOf(name);
    const stamp: Stamp = {
      generation: state.generation,
      sequence: last.sequence + 1,
      commits: [proposal.id, ...last.commits.slice(0, 1)],
      runId: state.hasLogs && isLogged(this.store) ? this.store.runId : undefined,
      restoredAt: proposal.restore === undefined ? last.restoredAt : last.sequence + 1,
    };
    const changes = proposal.restore?.step === 'swap' ? undefined : proposal.changes;
    this.restores.delete(name);
    this.ask(name, state.writers, Peer.apply, [jsonField(stamp), changes], bytes, (complaints) => {
      if (complaints.length === 0) return this.tellWriters(Peer.committed, name);
      if (complaints.length === state.writers.size) {
        this.tellWriters(Peer.aborted, name);
        return this.refuse(name, proposal, complaints[0]);
      }
      // Some disks have it and some have not, as after a crash. The next generation sorts that out.
      this.rounds.set(name, { bytes, awaited: new Set(), complaints, onAnswered: () => {} });
      this.context.env.wantGeneration(state.generation, `its persistent databases differ: ${complaints[0]}`);
    });
  }

  private stage(name: string, proposal: Proposal, bytes: number): void {
    this.ask(name, this.state.writers, Peer.stage, [proposal.changes], bytes, ([complaint]) => {
      const restore = this.restores.get(name);
      if (complaint !== undefined || restore === undefined) {
        this.dropRestore(name);
        return this.refuse(name, proposal, complaint);
      }
      restore.nextIndex++;
      restore.endsAtMs = this.context.lease.now() + RESTORE_IDLE_MS;
      this.context.env.wakeAt(restore.endsAtMs);
      this.state.tell(proposal.from, Peer.staged, name, [textField(proposal.id)]);
    });
  }

  private dropRestore(name: string): void {
    if (this.restores.delete(name)) this.tellWriters(Peer.unstage, name);
  }

  private ask(
    name: string,
    nodes: Iterable<number>,
    type: number,
    fields: Field[],
    bytes: number,
    onAnswered: Round['onAnswered'],
  ): void {
    this.rounds.set(name, { bytes, awaited: new Set(nodes), complaints: [], onAnswered });
    for (const node of nodes) this.state.tell(node, type, name, fields);
  }

  private tellWriters(type: number, name: string): void {
    for (const node of this.state.writers) this.state.tell(node, type, name, []);
  }

  /** Without a reason, another commit came first. */
  private refuse(name: string, { from, id }: Proposal, whyFull: string | undefined): void {
    this.state.tell(from, Peer.conflict, name, (whyFull === undefined ? [id] : [id, whyFull]).map(textField));
  }
}
