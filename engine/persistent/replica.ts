import type { z } from 'zod';
import { MainzError, unknownOutcome } from '../../api/errors.js';
import { type Field, packFields, textField, textOf, unpackFields } from '../../api/operations.js';
import type { ShardContext } from '../records/context.js';
import { expect, Peer } from '../records/messages.js';
import type { Link, Routes } from '../records/routes.js';
import { type Frame, head, MalformedFrameError } from '../wire/frame.js';
import {
  coversMajority,
  diskRoster,
  type Inventory,
  inventorySchema,
  isSameStamp,
  newestCopies,
  stampSchema,
  whyNoCopyCounts,
} from './catch-up.js';
import { Sequencer, type SequencerHost } from './sequencer.js';
import { NO_STAMP, type Page, type PersistentStore, type Stamp } from './store.js';

export interface ReplicaHost {
  /** Work has finished outside a turn, and there are frames to send. */
  wake(): void;
  /** The copies are as good as they can get in this generation. */
  settled(generation: number, areCopiesInDoubt: boolean): void;
  /** The disk has failed. The node must stop, so that the others go on without its copy. */
  diskFailed(error: unknown): void;
  setDiskBusy(isBusy: boolean): void;
}

interface OwnCommit {
  name: string;
  baseSequence: number;
  changes: Uint8Array;
  stage: 'unsent' | 'sent' | 'doubtful' | 'survived';
  /** Some disk may have it, even while it is `unsent` again. */
  wasSent: boolean;
  settle(error?: MainzError): void;
}

const UNCONFIRMED = 'the last commit is not known to be on a majority of the voters, and too few of them are active';

class Superseded extends Error {}

/** One generation's state. */
class Term implements SequencerHost {
  readonly generation: number;
  readonly members: number[];
  readonly sequencer = new Sequencer(this);
  readonly inventories = new Map<number, Inventory>();
  readonly synced = new Set<number>();
  /** Databases with a commit that is not yet on every disk, and so must not be read. */
  readonly inFlight = new Map<string, string>();
  refusal: string | undefined = undefined;
  isReady = false;
  isOver = false;
  onPage: ((fields: Field[] | undefined) => void) | undefined = undefined;

  constructor(
    private readonly routes: Routes,
    readonly stampOf: (name: string) => Stamp,
    readonly databaseCount: () => number,
  ) {
    this.generation = routes.generation;
    this.members = diskRoster(routes.roster)
      .members.map(({ id }) => id)
      .sort((a, b) => a - b);
  }

  tell(node: number, type: number, name: string, fields: Field[]): void {
    if (!this.isOver) this.routes.to(node, 0).writeBytes(head(type), 0, 0, 0, textField(name), packFields(fields));
  }

  tellAll(type: number, fields: Field[]): void {
    for (const member of this.members) this.tell(member, type, '', fields);
  }
}

/**
 * This node's part in the persistent databases, in its first shard. Each generation begins with every member taking
 * the newest copy of each database, whole. After that, a commit is acknowledged when every member has it on disk.
 */
export class Replica {
  private term: Term | undefined = undefined;
  private disk: Promise<unknown> = Promise.resolve();
  private readonly own = new Map<string, OwnCommit>();
  private readonly readers = new Set<{ name: string; run(error?: MainzError): void }>();
  /** For each database, the last commit that this node has seen reach a majority of the voters. */
  private readonly onMajority = new Map<string, Stamp>();
  private commitCount = 0;

  constructor(
    private readonly context: ShardContext,
    readonly store: PersistentStore | undefined,
    private readonly host: ReplicaHost,
  ) {}

  readonly stampOf = (name: string): Stamp => this.store?.stamps.get(name) ?? NO_STAMP;

  /** The local copies have every acknowledged commit. */
  get isReady(): boolean {
    return this.term?.isReady === true;
  }

  startGeneration(): void {
    this.endTerm();
    const term = (this.term = new Term(this.context.routes, this.stampOf, () => this.store?.stamps.size ?? 0));
    const { store } = this;
    if (!term.members.includes(this.context.routes.self)) {
      term.refusal = "this node's disk hangs";
      this.host.settled(term.generation, false);
      return this.resume();
    }
    const report = (): void =>
      term.tellAll(Peer.inventory, [
        textField(
          JSON.stringify(
            store
              ? {
                  isForced: this.context.routes.roster.isForced,
                  ranksByStamp: store.ranksByStamp === true,
                  syncedIn: store.syncedIn,
                  missing: store.missing,
                  stamps: [...store.stamps],
                }
              : null,
          ),
        ),
      ]);
    // After the writes of the last generation, which decide what this node has.
    if (store === undefined) report();
    else this.onDisk(term, async () => report());
  }

  private endTerm(): void {
    for (const commit of this.own.values()) if (commit.wasSent) commit.stage = 'doubtful';
    if (this.term !== undefined) this.term.isOver = true;
    this.term?.onPage?.(undefined);
    this.term = undefined;
  }

  discard(): void {
    this.endTerm();
    const error = unknownOutcome('UNAVAILABLE', 'this node was excluded during the commit');
    for (const [id, { stage }] of this.own) if (stage === 'doubtful') this.settle(id, error);
  }

  private onDisk(term: Term, step: () => Promise<void>): void {
    this.disk = this.disk
      .then(() => {
        if (term.isOver) return undefined;
        this.host.setDiskBusy(true);
        return step().finally(() => this.host.setDiskBusy(false));
      })
      .catch((error) => error instanceof Superseded || this.host.diskFailed(error))
      .then(() => this.host.wake());
  }

  /** Calls `run` when the local copy has exactly the acknowledged commits. Returns a function that withdraws it. */
  whenReadable(name: string, run: (error?: MainzError) => void): () => boolean {
    const reader = { name, run };
    this.readers.add(reader);
    this.resume();
    return () => this.readers.delete(reader);
  }

  /** Returns a function that withdraws the commit, if it has not been sent. */
  commit(name: string, baseSequence: number, changes: Uint8Array, settle: OwnCommit['settle']): () => boolean {
    const id = `#${++this.commitCount}`;
    this.own.set(id, { name, baseSequence, changes, stage: 'unsent', wasSent: false, settle });
    this.resume();
    return () => this.own.get(id)?.wasSent === false && this.own.delete(id);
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

  private settleNamed(fullId: string | undefined, error?: MainzError): void {
    if (fullId?.startsWith(`${this.idPrefix}#`)) this.settle(fullId.slice(this.idPrefix.length), error);
  }

  /** Gets on with whatever has waited for the catch-up, a commit or the lease. */
  resume(): void {
    const { term } = this;
    if (this.readers.size + this.own.size === 0) return;
    const refusal =
      this.store === undefined ? new MainzError('INVALID', 'persistent databases need dataDir') : term?.refusal;
    const error = typeof refusal === 'string' ? new MainzError('UNAVAILABLE', refusal) : refusal;
    if (error === undefined && !(term?.isReady === true && this.context.leaseRunsOrRetry())) return;
    const roster = diskRoster(this.context.routes.roster);
    for (const reader of this.readers) {
      if (error === undefined && term?.inFlight.has(reader.name)) continue;
      this.readers.delete(reader);
      reader.run(error ?? (this.mayBeUndone(reader.name) ? new MainzError('UNAVAILABLE', UNCONFIRMED) : undefined));
    }
    const diskless = term?.members.find((id) => term.inventories.get(id) === null);
    // While the voters change, a commit waits for the next generation.
    const isCovered = roster.electorates.every((voters) => coversMajority(roster, voters));
    let obstacle =
      diskless === undefined ? undefined : `node ${diskless} has no dataDir, and a commit needs every active node`;
    if (error === undefined && !coversMajority(roster, roster.electorates[0]))
      obstacle ??= 'a commit needs a majority of the voters to be active';
    for (const [id, commit] of this.own) {
      if (error !== undefined && commit.wasSent) this.settle(id, unknownOutcome('UNAVAILABLE', error.message));
      else if (error !== undefined) this.settle(id, error);
      else if (commit.stage === 'survived' && !this.mayBeUndone(commit.name)) this.settle(id);
      else if (commit.wasSent && !coversMajority(roster, roster.electorates[0]))
        this.settle(id, unknownOutcome('UNAVAILABLE', `${obstacle}`));
      else if (obstacle !== undefined) this.settle(id, new MainzError('UNAVAILABLE', obstacle));
      else if (!isCovered) continue;
      else if (commit.stage === 'unsent') {
        commit.stage = 'sent';
        commit.wasSent = true;
        term?.tell(term.members[0], Peer.propose, commit.name, [
          textField(this.idPrefix + id),
          textField(commit.baseSequence),
          commit.changes,
        ]);
      }
    }
  }

  /** A commit that was cut short may be on this minority alone, and a later majority would go on without it. */
  private mayBeUndone(name: string): boolean {
    const roster = diskRoster(this.context.routes.roster);
    if (coversMajority(roster, roster.electorates[0])) return false;
    return !isSameStamp(this.stampOf(name), this.onMajority.get(name) ?? NO_STAMP);
  }

  receive(frame: Frame, from: Link): void {
    const { term, store } = this;
    expect(term !== undefined, 'a frame outside a generation');
    const name = textOf(frame.key.view());
    const fields = parse(() => unpackFields(frame.value.toBytes()));
    if (frame.type === Peer.inventory) return this.onInventory(term, from.node, parseJson(inventorySchema, fields[0]));
    if (frame.type === Peer.synced) return this.onSynced(term, from.node);
    expect(store !== undefined, 'a frame for a node without a disk');
    switch (frame.type) {
      case Peer.wantPage: {
        // Not behind this node's own catch-up, which may be waiting for a page from the asker.
        const answer = ({ entries, next }: Page): void => (
          term.tell(from.node, Peer.page, name, [next, entries]),
          this.host.wake()
        );
        return void store
          .pageForPeer(name, fields[0] ?? new Uint8Array())
          .then(answer, (error) => this.host.diskFailed(error));
      }
      case Peer.page:
        checkChanges(fields[1]);
        return term.onPage?.(fields);
      case Peer.propose:
        expect(fields[2] !== undefined, 'a commit without changes');
        checkChanges(fields[2]);
        return term.sequencer.propose(name, {
          id: textOf(fields[0]),
          from: from.node,
          baseSequence: Number(textOf(fields[1])),
          changes: fields[2],
        });
      case Peer.apply: {
        const [stamp, changes] = [parseJson(stampSchema, fields[0]), fields[1] ?? new Uint8Array()];
        checkChanges(changes);
        term.inFlight.set(name, stamp.commits[0]);
        // The sequencer commits only once every member has caught up.
        for (const [id, { stage }] of this.own) if (stage === 'survived') this.settle(id);
        return this.onDisk(term, async () => {
          await store.apply(name, stamp, changes);
          term.tell(from.node, Peer.applied, name, []);
        });
      }
      case Peer.applied:
        return term.sequencer.onApplied(name, from.node);
      case Peer.committed:
        this.onMajority.set(name, this.stampOf(name));
        this.settleNamed(term.inFlight.get(name));
        term.inFlight.delete(name);
        return this.resume();
      case Peer.conflict:
        return this.settleNamed(
          textOf(fields[0]),
          fields[1] === undefined
            ? new MainzError('CONDITION_FAILED', 'another commit came first')
            : new MainzError('FULL', textOf(fields[1])),
        );
      default:
        throw new MalformedFrameError(`a frame of unknown type ${frame.type}`);
    }
  }

  private onInventory(term: Term, node: number, inventory: Inventory): void {
    const { store } = this;
    expect(!term.inventories.has(node), 'a second inventory');
    if (term.inventories.set(node, inventory).size < term.members.length) return;
    term.refusal = whyNoCopyCounts(diskRoster(this.context.routes.roster), term.inventories);
    if (term.refusal !== undefined) {
      this.host.settled(term.generation, [...term.inventories.values()].every(Boolean));
      return this.resume();
    }
    if (store === undefined) return term.tellAll(Peer.synced, []);
    this.onDisk(term, async () => {
      for (const [name, { node: source, stamp }] of newestCopies(term.inventories)) {
        if (!isSameStamp(stamp, this.stampOf(name)))
          await store.replace(name, stamp, this.pagesFrom(term, source, name));
      }
      await store.markSynced(term.generation);
      if (term.isOver) return;
      // No commit gets past a member, so at most one can have followed this node's own.
      for (const [id, commit] of this.own) {
        if (commit.stage === 'doubtful')
          commit.stage = this.stampOf(commit.name).commits.includes(this.idPrefix + id) ? 'survived' : 'unsent';
      }
      term.tellAll(Peer.synced, []);
    });
  }

  private async *pagesFrom(term: Term, source: number, name: string): AsyncGenerator<Uint8Array> {
    for (let cursor: Field = new Uint8Array(); cursor !== undefined;) {
      term.tell(source, Peer.wantPage, name, [cursor]);
      this.host.wake();
      this.host.setDiskBusy(false);
      const page: Field[] | undefined = term.isOver
        ? undefined
        : await new Promise((resolve) => (term.onPage = resolve));
      if (page?.[1] === undefined) throw new Superseded();
      this.host.setDiskBusy(true);
      cursor = page[0];
      yield page[1];
    }
  }

  private onSynced(term: Term, node: number): void {
    if (term.synced.add(node).size < term.members.length) return;
    term.isReady = true;
    term.sequencer.open();
    const roster = diskRoster(this.context.routes.roster);
    const isMajority = coversMajority(roster, roster.electorates[0]);
    for (const [name, stamp] of this.store?.stamps ?? [])
      if (isMajority && !term.inFlight.has(name)) this.onMajority.set(name, stamp);
    this.host.settled(term.generation, !isMajority);
    this.resume();
  }
}

function parse<T>(read: () => T): T {
  try {
    return read();
  } catch {
    throw new MalformedFrameError('a malformed frame about a persistent database');
  }
}

/** A store that cannot read them would take that for a failed disk, on every node. */
function checkChanges(changes: Field): void {
  parse(() => unpackFields(changes));
}

function parseJson<T>(schema: z.ZodType<T>, field: Field): T {
  return parse(() => schema.parse(JSON.parse(textOf(field))));
}
