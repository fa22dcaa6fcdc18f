import { MainzError, messageOf } from '../../api/errors.js';
import { type Field, textOf } from '../../api/operations.js';
import type { ShardContext } from '../records/context.js';
import { expect, Peer } from '../wire/peer-frames.js';
import type { Link } from '../records/routes.js';
import { type Frame, MalformedFrameError } from '../wire/frame.js';
import { Calls, type Settle } from './calls.js';
import { allHaveLogs, inventoryOf, judgeCopies, newestCopies } from './catch-up.js';
import { type DiskEnvironment, DiskQueue } from './disk-queue.js';
import { Follower } from './follower.js';
import { type ReportEnvironment, Standing } from './report.js';
import {
  copyAnswerSchema,
  copyRequestSchema,
  type Inventory,
  inventorySchema,
  jsonField,
  parseFields,
  parseJson,
  type RestoreStep,
  restoreStepSchema,
  roomRequestSchema,
  stampSchema,
  stampsSchema,
} from './schemas.js';
import { Sequencer } from './sequencer.js';
import { isLogged, NO_STAMP, type PersistentStore, type Stamp } from './store.js';
import { Term } from './term.js';
import { answerCopyRequest } from './transfer.js';
import { Writer } from './writer.js';

const REASON_CHARACTERS_MAX = 800;

export interface ReplicaEnvironment extends DiskEnvironment, ReportEnvironment {
  /** This node's part of the recovery is done, though it may be behind. */
  settled(generation: number, areCopiesInDoubt: boolean): void;
  /** `isOnlySource` may have ended. */
  sourcesChanged(): void;
}

/**
 * This node's part in the persistent databases, in its first shard. As a generation begins, the members find the newest
 * copy of each database. Those that have them are the write set, which the rest join once they have caught up. A commit
 * is acknowledged when the whole write set has it on disk, and that must be a majority of the voters.
 */
export class Replica {
  private term: Term | undefined = undefined;
  private sequencer: Sequencer | undefined = undefined;
  private writer: Writer | undefined = undefined;
  private settledIn = 0;
  private readonly disk: DiskQueue;
  private readonly calls: Calls;
  private readonly standing: Standing;
  private readonly follower: Follower | undefined;

  constructor(
    private readonly context: ShardContext,
    readonly store: PersistentStore | undefined,
    private readonly env: ReplicaEnvironment,
  ) {
    this.disk = new DiskQueue({
      ...env,
      diskFailed: (error) => {
        this.calls.failAll(`this node's disk has failed: ${messageOf(error)}`);
        env.diskFailed(error);
      },
    });
    this.calls = new Calls(context, store);
    this.standing = new Standing(env);
    this.follower =
      store &&
      new Follower(context, store, this.disk, this.standing, {
        ...env,
        onSynced: (term) => {
          if (term.isOver) return;
          this.calls.reviewDoubtful();
          term.tellAll(Peer.synced, []);
        },
        onBehind: (term) => {
          this.calls.giveUpSent('this node fell behind during the commit');
          this.settle(term, !term.isMajority(() => true));
        },
      });
  }

  readonly stampOf = (name: string): Stamp => this.store?.stamps.get(name) ?? NO_STAMP;

  /** The local copies have every acknowledged commit. */
  get isReady(): boolean {
    return this.term?.isReady === true;
  }

  /** Some promise may be about to go on. */
  get isWorking(): boolean {
    return this.disk.length > 0 || this.term?.isReady === false;
  }

  /** A member that stays is catching up, and would have nobody to take the copies from if this node left. */
  get isOnlySource(): boolean {
    const { term } = this;
    if (term === undefined || term.refusal !== undefined || this.disk.hasFailed) return false;
    if (!term.isOpen) return true;
    if ([...term.writers].some((id) => term.isStaying(id))) return false;
    if (term.writers.size > 0 && !term.writers.has(term.self)) return false;
    return [...term.behind].some(([id, whyStuck]) => term.isStaying(id) && whyStuck === undefined);
  }

  startGeneration(): void {
    this.endTerm();
    const { store, context } = this;
    const term = new Term(context.routes, () => this.env.wake());
    this.term = this.calls.term = term;
    this.sequencer = new Sequencer(context, term, store);
    this.writer = store && new Writer(term, store, this.disk);
    if (!term.members.includes(term.self)) return this.refuse(term, "this node's disk hangs", false);
    if (store === undefined) return term.tellAll(Peer.inventory, [jsonField(null)]);
    // After the writes of the last generation, which decide what this node has.
    this.disk.start(term, async () => term.tellAll(Peer.inventory, [jsonField(inventoryOf(store, term.roster))]));
    this.calls.resume();
  }

  private endTerm(): void {
    this.calls.endTerm();
    this.term?.end();
    this.writer?.end();
    this.term = this.sequencer = this.writer = undefined;
  }

  discard(): void {
    this.endTerm();
    this.calls.giveUpSent('this node was excluded during the commit');
  }

  /** Calls `run` when the local copy has exactly the acknowledged commits. Returns a function that withdraws it. */
  whenReadable(name: string, run: Settle, holdsTurn = false): () => boolean {
    return this.calls.read(name, run, holdsTurn);
  }

  /** Returns a function that gives the commit up, and tells whether it is sure to have no effect. */
  commit(
    name: string,
    baseSequence: number,
    changes: Uint8Array,
    settle: Settle,
    restore?: RestoreStep,
  ): () => boolean {
    return this.calls.commit(name, baseSequence, changes, settle, restore);
  }

  /** For when time has passed, or the store's room has changed. */
  resume(): void {
    this.term?.poll();
    this.sequencer?.tick();
    this.writer?.tellTight();
    this.calls.resume();
  }

  receive(frame: Frame, { node: from }: Link): void {
    const { term } = this;
    expect(term !== undefined, 'a frame outside a generation');
    expect(term.members.includes(from) && term.members.includes(term.self), 'a frame for or from a hung disk');
    const name = textOf(frame.key.view());
    const fields = parseFields(frame.value.toBytes());
    switch (frame.type) {
      case Peer.inventory:
        return this.onInventory(term, from, parseJson(inventorySchema, fields[0]));
      case Peer.synced:
        term.synced.add(from);
        return this.onHeard(term, from);
      case Peer.behind:
        // The sequencer's word that it has joined may have come first.
        if (!term.writers.has(from)) term.behind.set(from, reasonIn(fields[0]));
        return this.onHeard(term, from);
      case Peer.joined:
        return this.onJoined(term, Number(textOf(fields[0])));
      default:
        return this.receiveWithDisk(term, frame.type, from, name, fields);
    }
  }

  private receiveWithDisk(term: Term, type: number, from: number, name: string, fields: Field[]): void {
    const { store, writer, calls } = this;
    expect(store !== undefined && writer !== undefined, 'a frame for a node without a disk');
    switch (type) {
      case Peer.wantPage: {
        if (this.disk.hasFailed) return;
        // Not behind this node's own catch-up, which may be waiting for a page from the asker.
        const reading = store.pageForPeer(name, fields[0] ?? new Uint8Array());
        return this.disk.watch(reading.then(({ entries, next }) => term.tell(from, Peer.page, name, [next, entries])));
      }
      case Peer.wantCopy:
        if (this.disk.hasFailed) return;
        return this.serveCopy(term, from, name, fields);
      case Peer.page:
      case Peer.copy:
      case Peer.stamps:
        expect(type !== Peer.page || fields[1] !== undefined, 'a page without entries');
        if (type === Peer.copy) parseJson(copyAnswerSchema, fields[0]);
        if (type === Peer.stamps) parseJson(stampsSchema, fields[0]);
        parseFields(fields[1]);
        return term.onAnswer(from, type, fields);
      case Peer.wantRoom: {
        const { bytes, isForDraft } = parseJson(roomRequestSchema, fields[0]);
        return writer.checkRoom(from, name, bytes, isForDraft);
      }
      case Peer.apply: {
        const stamp = parseJson(stampSchema, fields[0]);
        parseFields(fields[1]);
        writer.apply(from, name, stamp, fields[1]);
        term.inFlight.set(name, stamp.commits[0]);
        return calls.confirmSurvivors();
      }
      case Peer.committed:
        calls.onCommitted(name, term.inFlight.get(name));
        term.inFlight.delete(name);
        return calls.resume();
      case Peer.aborted:
        term.inFlight.delete(name);
        return calls.resume();
      case Peer.conflict:
        return calls.settleNamed(
          textOf(fields[0]),
          fields[1] === undefined
            ? new MainzError('CONDITION_FAILED', 'another commit came first')
            : new MainzError('FULL', textOf(fields[1])),
        );
      case Peer.stage:
        parseFields(fields[0]);
        return writer.stage(from, name, fields[0] ?? new Uint8Array());
      case Peer.staged:
        return calls.settleNamed(textOf(fields[0]));
      case Peer.unstage:
        return writer.unstage(name);
      default:
        return this.receiveAsSequencer(type, from, name, fields);
    }
  }

  private receiveAsSequencer(type: number, from: number, name: string, fields: Field[]): void {
    const sequencer = this.sequencer as Sequencer;
    switch (type) {
      case Peer.propose: {
        const [id, baseSequence, changes, restore] = fields;
        expect(changes !== undefined, 'a commit without changes');
        parseFields(changes);
        return sequencer.propose(name, {
          id: textOf(id),
          from,
          baseSequence: Number(textOf(baseSequence)),
          changes,
          restore: restore && parseJson(restoreStepSchema, restore),
        });
      }
      case Peer.applied:
        return sequencer.onApplied(name, from, reasonIn(fields[0]));
      case Peer.tight:
        return sequencer.setTight(from, textOf(fields[0]) === '1');
      case Peer.wantStamps:
        return sequencer.tellStamps(from);
      case Peer.hold:
        return sequencer.hold(from);
      case Peer.release:
      case Peer.join:
        return sequencer.release(from, type === Peer.join);
      default:
        throw new MalformedFrameError(`a frame of unknown type ${type}`);
    }
  }

  private serveCopy(term: Term, from: number, name: string, [json, argument]: Field[]): void {
    const { store } = this;
    expect(isLogged(store), 'a frame for a node with a log');
    const request = parseJson(copyRequestSchema, json);
    if (request.want === 'values') parseFields(argument);
    try {
      term.tell(from, Peer.copy, name, answerCopyRequest(store, name, request, argument));
    } catch (error) {
      this.disk.fail(error);
    }
  }

  private onInventory(term: Term, node: number, inventory: Inventory): void {
    expect(!term.inventories.has(node), 'a second inventory');
    if (term.inventories.set(node, inventory).size < term.members.length) return;
    const { refusal, warning } = judgeCopies(term.roster, term.inventories);
    if (refusal !== undefined) return this.refuse(term, refusal, [...term.inventories.values()].every(Boolean));
    this.standing.setRefusal(undefined);
    if (warning !== undefined) this.standing.warn(warning);
    term.hasLogs = term.roster.protocolMinor >= 1 && allHaveLogs(term.inventories);
    term.newest = newestCopies(term.roster, term.inventories);
    if (this.follower === undefined) term.tellAll(Peer.synced, []);
    else this.disk.watch(this.follower.start(term), term);
  }

  private refuse(term: Term, refusal: string, areCopiesInDoubt: boolean): void {
    term.refusal = refusal;
    this.standing.setRefusal(areCopiesInDoubt ? refusal : undefined);
    this.settle(term, areCopiesInDoubt);
    this.calls.resume();
  }

  private settle(term: Term, areCopiesInDoubt: boolean): void {
    if (this.settledIn === term.generation) return;
    this.settledIn = term.generation;
    this.env.settled(term.generation, areCopiesInDoubt);
  }

  private onHeard(term: Term, node: number): void {
    term.heard.add(node);
    if (!term.isOpen && term.heard.size === term.members.length) {
      expect(term.inventories.size === term.members.length, 'a member has synced without an inventory');
      const first = term.members.filter((id) => term.synced.has(id) && term.inventories.get(id) !== null);
      for (const id of first) term.writers.add(id);
      term.sequencer = first.at(0);
      term.isOpen = true;
      this.sequencer?.advance();
    }
    this.onWriteSetChanged(term);
  }

  private onJoined(term: Term, node: number): void {
    expect(term.members.includes(node), 'a stranger has joined');
    term.writers.add(node);
    term.behind.delete(node);
    this.onWriteSetChanged(term);
  }

  private onWriteSetChanged(term: Term): void {
    const { store } = this;
    if (!term.isOpen) return;
    if (isLogged(store)) {
      for (const id of term.writers) store.notes.syncedIn.set(id, term.generation);
      store.notes.save();
    }
    if (term.isReady) {
      for (const name of term.isMajority(term.isWriter) ? (store?.stamps.keys() ?? []) : [])
        if (!term.inFlight.has(name)) this.calls.noteOnMajority(name);
      this.standing.setBehind(null);
      this.settle(term, !term.isMajority(() => true));
    }
    this.env.sourcesChanged();
    this.resume();
  }
}

function reasonIn(field: Field): string | undefined {
  return field && textOf(field).slice(0, REASON_CHARACTERS_MAX);
}
