import { MainzError, unknownOutcome } from '../../api/errors.js';
import { textField } from '../../api/operations.js';
import type { ShardContext } from '../records/context.js';
import { Peer } from '../wire/peer-frames.js';
import { jsonField, type RestoreStep } from './schemas.js';
import { isLogged, isSameStamp, NO_STAMP, type PersistentStore, type Stamp } from './store.js';
import type { GenerationState } from './generation-state.js';

/** Longer than it takes to put a node with a hung disk out. What is left is a hang that nobody can go round. */
const DISK_TIMEOUT_MS = 20_000;
const DISKS_HANG = `a disk has not answered for ${DISK_TIMEOUT_MS / 1000} s`;
const UNCONFIRMED = 'the last commit is not known to be on a majority of the voters, and too few of them are active';

export type Settle = (error?: MainzError) => void;

interface Call {
  name: string;
  settle: Settle;
  /** Since when it has waited for disks that get nothing done. */
  sinceMs: number;
}

interface Reader extends Call {
  /** Its caller holds up every other transaction, and so is sent away if this node is behind. */
  holdsTurn: boolean;
}

interface OwnCommit extends Call {
  baseSequence: number;
  changes: Uint8Array;
  restore: RestoreStep | undefined;
  stage: 'unsent' | 'sent' | 'doubtful' | 'survived';
  /** Some disk may have it, even while it is `unsent` again. */
  wasSent: boolean;
  /** It was in the newest copy the last time that was looked at. */
  hasSurvived: boolean;
}

/** The reads and commits of this node's callers, which outlast generations. */
export class Calls {
  state: GenerationState | undefined = undefined;
  private readonly own = new Map<string, OwnCommit>();
  private readonly readers = new Set<Reader>();
  /** For each database, the last commit that this run of the node has seen reach a majority of the voters. */
  private readonly onMajority = new Map<string, Stamp>();
  private failure: string | undefined = undefined;
  private commitCount = 0;
  private progressAtMs = 0;

  constructor(
    private readonly context: ShardContext,
    private readonly store: PersistentStore | undefined,
  ) {}

  private stampOf(name: string): Stamp {
    return this.store?.stamps.get(name) ?? NO_STAMP;
  }

  read(name: string, settle: Settle, holdsTurn: boolean): () => boolean {
    const reader = { name, settle, holdsTurn, sinceMs: this.context.lease.now() };
    this.readers.add(reader);
    this.resume();
    return () => this.readers.delete(reader);
  }

  commit(
    name: string,
    baseSequence: number,
    changes: Uint8Array,
    settle: Settle,
    restore?: RestoreStep,
  ): () => boolean {
    const id = `#${++this.commitCount}`;
    const commit: OwnCommit = {
      ...{ name, settle, sinceMs: this.context.lease.now(), baseSequence, changes, restore },
      ...{ stage: 'unsent', wasSent: false, hasSurvived: false },
    };
    this.own.set(id, commit);
    this.resume();
    return () => this.own.delete(id) && !commit.wasSent;
  }

  /** A seat's generation and node are never repeated, so neither are these ids. */
  private get idPrefix(): string {
    return `${this.context.routes.since}.${this.context.routes.self}`;
  }

  private settle(id: string, error?: MainzError): void {
    const commit = this.own.get(id);
    this.own.delete(id);
    commit?.settle(error);
  }

  /** For an error that does not come from the sequencer, and so says nothing about what the disks have. */
  private fail(id: string, error: MainzError): void {
    this.settle(id, this.own.get(id)?.wasSent === true ? unknownOutcome('UNAVAILABLE', error.message) : error);
  }

  settleNamed(fullId: string | undefined, error?: MainzError): void {
    if (fullId?.startsWith(`${this.idPrefix}#`)) this.settle(fullId.slice(this.idPrefix.length), error);
  }

  endGeneration(): void {
    this.state = undefined;
    for (const commit of this.own.values()) if (commit.wasSent) commit.stage = 'doubtful';
  }

  /** For the rest of this run. */
  failAll(why: string): void {
    this.failure = why;
    this.resume();
  }

  /** Commits will go past this node, after which it cannot tell what became of its own. */
  giveUpSent(why: string): void {
    for (const [id, { wasSent }] of this.own) if (wasSent) this.settle(id, unknownOutcome('UNAVAILABLE', why));
  }

  /** The local copies are the newest, and no later commit can go ahead until this node says so. */
  reviewDoubtful(): void {
    for (const [id, commit] of this.own) {
      if (commit.stage !== 'doubtful') continue;
      const { commits, sequence } = this.stampOf(commit.name);
      // Each generation can add one commit that this node does not hear of, and a stamp names only the last two.
      const isOutOfSight = sequence > commit.baseSequence + 2;
      commit.hasSurvived = commits.includes(this.idPrefix + id) || (commit.hasSurvived && isOutOfSight);
      commit.stage = commit.hasSurvived ? 'survived' : 'unsent';
    }
  }

  /** The sequencer commits only once a majority has the newest copies. */
  confirmSurvivors(): void {
    for (const [id, { stage }] of this.own) if (stage === 'survived') this.settle(id);
  }

  onCommitted(name: string, fullId: string | undefined): void {
    this.progressAtMs = this.context.lease.now();
    this.noteOnMajority(name);
    this.settleNamed(fullId);
  }

  noteOnMajority(name: string): void {
    const { store } = this;
    this.onMajority.set(name, this.stampOf(name));
    if (!isLogged(store)) return;
    store.notes.acknowledged.set(name, this.stampOf(name));
    store.notes.save();
  }

  /** Gets on with whatever has waited for the catch-up, a commit or the lease. */
  resume(): void {
    if (this.readers.size + this.own.size === 0) return;
    const { state } = this;
    const refusal = this.refusal();
    if (refusal !== undefined) {
      for (const reader of this.readers) this.answer(reader, refusal);
      for (const id of this.own.keys()) this.fail(id, refusal);
    } else if (state?.isReady === true && this.context.leaseRunsOrRetry()) {
      this.resumeReaders(state);
      this.resumeCommits(state);
    } else if (state?.behind.has(state.self) === true) {
      for (const reader of this.readers)
        if (reader.holdsTurn) this.answer(reader, new MainzError('BUSY', 'this node is catching up'));
    }
    this.expire();
  }

  private refusal(): MainzError | undefined {
    const { state } = this;
    if (this.store === undefined) return new MainzError('INVALID', 'persistent databases need dataDir');
    const refusal = this.failure ?? state?.refusal;
    if (refusal !== undefined) return new MainzError('UNAVAILABLE', refusal);
    const whyStuck = state?.behind.get(state.self);
    return whyStuck === undefined ? undefined : new MainzError('FULL', whyStuck);
  }

  private answer(reader: Reader, error?: MainzError): void {
    this.readers.delete(reader);
    reader.settle(error);
  }

  private resumeReaders(state: GenerationState): void {
    for (const reader of this.readers) {
      if (state.inFlight.has(reader.name)) continue;
      if (!this.mayBeUndone(state, reader.name)) this.answer(reader);
      else if (whyNoMajority(state) !== undefined) this.answer(reader, new MainzError('UNAVAILABLE', UNCONFIRMED));
    }
  }

  private resumeCommits(state: GenerationState): void {
    if (this.own.size === 0) return;
    const diskless = state.members.find((id) => state.inventories.get(id) === null);
    const obstacle =
      diskless === undefined
        ? whyNoMajority(state)
        : new MainzError('UNAVAILABLE', `node ${diskless} has no dataDir, and a commit needs every active node`);
    for (const [id, commit] of this.own) {
      const needsDraft = commit.restore !== undefined && commit.restore.step !== 'inPlace';
      if (commit.stage === 'survived' && !this.mayBeUndone(state, commit.name)) this.settle(id);
      else if (obstacle !== undefined) this.fail(id, obstacle);
      else if (needsDraft && !state.hasLogs)
        this.fail(id, new MainzError('UNAVAILABLE', 'a restore in parts needs every node to speak protocol 1.1'));
      else if (commit.stage === 'unsent' && state.mayCommit && state.sequencer !== undefined) {
        commit.stage = 'sent';
        commit.wasSent = true;
        const fields = [textField(this.idPrefix + id), textField(commit.baseSequence), commit.changes];
        if (commit.restore !== undefined && state.hasLogs) fields.push(jsonField(commit.restore));
        state.tell(state.sequencer, Peer.propose, commit.name, fields);
      }
    }
  }

  /** A commit that was cut short may be on this minority alone, and a later majority would go on without it. */
  private mayBeUndone(state: GenerationState, name: string): boolean {
    if (state.isMajority(state.isWriter)) return false;
    return !isSameStamp(this.stampOf(name), this.onMajority.get(name) ?? NO_STAMP);
  }

  /** Ends the calls that wait for a hung disk. A copy may take any time, and Samba's clients must learn the outcome. */
  private expire(): void {
    if (this.readers.size + this.own.size === 0 || !isLogged(this.store)) return;
    const nowMs = this.context.lease.now();
    const isCopying = this.awaitsCopy();
    const isOverdue = (call: Call): boolean => {
      call.sinceMs = isCopying ? Infinity : Math.min(call.sinceMs, nowMs);
      const endsAtMs = Math.max(call.sinceMs, this.progressAtMs) + DISK_TIMEOUT_MS;
      if (nowMs < endsAtMs && !isCopying) this.context.env.wakeAt(endsAtMs);
      return nowMs >= endsAtMs;
    };
    for (const reader of this.readers)
      if (isOverdue(reader)) this.answer(reader, new MainzError('UNAVAILABLE', DISKS_HANG));
    for (const [id, commit] of this.own)
      if (isOverdue(commit)) this.fail(id, new MainzError('UNAVAILABLE', DISKS_HANG));
  }

  private awaitsCopy(): boolean {
    const { state } = this;
    // Without a seat or a lease, it is the session that ends the wait, with the right reason.
    if (state === undefined || !this.context.lease.runs()) return true;
    if (state.inventories.size < state.members.length) return false;
    if (!state.hasLogs) return !state.isOpen;
    return state.behind.has(state.self) || (state.isOpen && state.isCatchingUp && !state.mayCommit);
  }
}

/** Why the write set is no majority, and will not become one by waiting. */
function whyNoMajority(state: GenerationState): MainzError | undefined {
  if (state.isMajority((id) => state.behind.get(id) === undefined)) return undefined;
  const whyStuck = [...state.behind.values()].find((why) => why !== undefined);
  return whyStuck !== undefined && state.isMajority(() => true)
    ? new MainzError('FULL', `a commit needs a majority of the voters, and ${whyStuck}`)
    : new MainzError('UNAVAILABLE', 'a commit needs a majority of the voters to be active');
}
