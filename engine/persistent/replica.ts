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
import { GenerationState } from './generation-state.js';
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
 * is acknowledged when the whole write set has it on disk, and that must be a majority of the voters (invariant C5).
 */
export class Replica {
  private state: GenerationState | undefined = undefined;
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
        onSynced: (state) => {
          if (state.isOver) return;
          this.calls.reviewDoubtful();
          state.tellAll(Peer.synced, []);
        },
        onBehind: (state) => {
          this.calls.giveUpSent('this node fell behind during the commit');
          this.settle(state, !state.isMajority(() => true));
        },
      });
  }

  readonly stampOf = (name: string): Stamp => this.store?.stamps.get(name) ?? NO_STAMP;

  /** The local copies have every acknowledged commit. */
  get isReady(): boolean {
    return this.state?.isReady === true;
  }

  /** Some promise may be about to go on. */
  get isWorking(): boolean {
    return this.disk.length > 0 || this.state?.isReady === false;
  }

  /** A member that stays is catching up, and would have nobody to take the copies from if this node left. */
  get isOnlySource(): boolean {
    const { state } = this;
    if (state === undefined || state.refusal !== undefined || this.disk.hasFailed) return false;
    if (!state.isOpen) return true;
    if ([...state.writers].some((id) => state.isStaying(id))) return false;
    if (state.writers.size > 0 && !state.writers.has(state.self)) return false;
    return [...state.behind].some(([id, whyStuck]) => state.isStaying(id) && whyStuck === undefined);
  }

  startGeneration(): void {
    this.endGeneration();
    const { store, context } = this;
    const state = new GenerationState(context.routes, () => this.env.wake());
    this.state = state;
    this.calls.state = state;
    this.sequencer = new Sequencer(context, state, store);
    this.writer = store && new Writer(state, store, this.disk);
    if (!state.members.includes(state.self)) return this.refuse(state, "this node's disk hangs", false);
    if (store === undefined) return state.tellAll(Peer.inventory, [jsonField(null)]);
    // After the writes of the last generation, which decide what this node has.
    this.disk.start(state, async () => state.tellAll(Peer.inventory, [jsonField(inventoryOf(store, state.roster))]));
    this.calls.resume();
  }

  private endGeneration(): void {
    this.calls.endGeneration();
    this.state?.end();
    this.writer?.end();
    this.state = undefined;
    this.sequencer = undefined;
    this.writer = undefined;
  }

  discard(): void {
    this.endGeneration();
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
    this.state?.poll();
    this.sequencer?.tick();
    this.writer?.tellTight();
    this.calls.resume();
  }

  receive(frame: Frame, { node: from }: Link): void {
    const { state } = this;
    expect(state !== undefined, 'a frame outside a generation');
    expect(state.members.includes(from) && state.members.includes(state.self), 'a frame for or from a hung disk');
    const name = textOf(frame.key.view());
    const fields = parseFields(frame.value.toBytes());
    switch (frame.type) {
      case Peer.inventory:
        return this.onInventory(state, from, parseJson(inventorySchema, fields[0]));
      case Peer.synced:
        state.synced.add(from);
        return this.onHeard(state, from);
      case Peer.behind:
        // The sequencer's word that it has joined may have come first.
        if (!state.writers.has(from)) state.behind.set(from, reasonIn(fields[0]));
        return this.onHeard(state, from);
      case Peer.joined:
        return this.onJoined(state, Number(textOf(fields[0])));
      default:
        return this.receiveWithDisk(state, frame.type, from, name, fields);
    }
  }

  private receiveWithDisk(state: GenerationState, type: number, from: number, name: string, fields: Field[]): void {
    const { store, writer, calls } = this;
    expect(store !== undefined && writer !== undefined, 'a frame for a node without a disk');
    switch (type) {
      case Peer.wantPage: {
        if (this.disk.hasFailed) return;
        // Not behind this node's own catch-up, which may be waiting for a page from the asker.
        const reading = store.pageForPeer(name, fields[0] ?? new Uint8Array());
        return this.disk.watch(reading.then(({ entries, next }) => state.tell(from, Peer.page, name, [next, entries])));
      }
      case Peer.wantCopy:
        if (this.disk.hasFailed) return;
        return this.serveCopy(state, from, name, fields);
      case Peer.page:
      case Peer.copy:
      case Peer.stamps:
        expect(type !== Peer.page || fields[1] !== undefined, 'a page without entries');
        if (type === Peer.copy) parseJson(copyAnswerSchema, fields[0]);
        if (type === Peer.stamps) parseJson(stampsSchema, fields[0]);
        parseFields(fields[1]);
        return state.onAnswer(from, type, fields);
      case Peer.wantRoom: {
        const { bytes, isForDraft } = parseJson(roomRequestSchema, fields[0]);
        return writer.checkRoom(from, name, bytes, isForDraft);
      }
      case Peer.apply: {
        const stamp = parseJson(stampSchema, fields[0]);
        parseFields(fields[1]);
        writer.apply(from, name, stamp, fields[1]);
        state.inFlight.set(name, stamp.commits[0]);
        return calls.confirmSurvivors();
      }
      case Peer.committed:
        calls.onCommitted(name, state.inFlight.get(name));
        state.inFlight.delete(name);
        return calls.resume();
      case Peer.aborted:
        state.inFlight.delete(name);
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
      case Peer.pause:
        return sequencer.hold(from);
      case Peer.release:
      case Peer.join:
        return sequencer.release(from, type === Peer.join);
      default:
        throw new MalformedFrameError(`a frame of unknown type ${type}`);
    }
  }

  private serveCopy(state: GenerationState, from: number, name: string, [json, argument]: Field[]): void {
    const { store } = this;
    expect(isLogged(store), 'a frame for a node with a log');
    const request = parseJson(copyRequestSchema, json);
    if (request.want === 'values') parseFields(argument);
    try {
      state.tell(from, Peer.copy, name, answerCopyRequest(store, name, request, argument));
    } catch (error) {
      this.disk.fail(error);
    }
  }

  private onInventory(state: GenerationState, node: number, inventory: Inventory): void {
    expect(!state.inventories.has(node), 'a second inventory');
    if (state.inventories.set(node, inventory).size < state.members.length) return;
    const { refusal, warning } = judgeCopies(state.roster, state.inventories);
    if (refusal !== undefined) return this.refuse(state, refusal, [...state.inventories.values()].every(Boolean));
    this.standing.setRefusal(undefined);
    if (warning !== undefined) this.standing.warn(warning);
    state.hasLogs = state.roster.protocolMinor >= 1 && allHaveLogs(state.inventories);
    state.newest = newestCopies(state.roster, state.inventories);
    if (this.follower === undefined) state.tellAll(Peer.synced, []);
    else this.disk.watch(this.follower.start(state), state);
  }

  private refuse(state: GenerationState, refusal: string, areCopiesInDoubt: boolean): void {
    state.refusal = refusal;
    this.standing.setRefusal(areCopiesInDoubt ? refusal : undefined);
    this.settle(state, areCopiesInDoubt);
    this.calls.resume();
  }

  private settle(state: GenerationState, areCopiesInDoubt: boolean): void {
    if (this.settledIn === state.generation) return;
    this.settledIn = state.generation;
    this.env.settled(state.generation, areCopiesInDoubt);
  }

  private onHeard(state: GenerationState, node: number): void {
    state.heard.add(node);
    if (!state.isOpen && state.heard.size === state.members.length) {
      expect(state.inventories.size === state.members.length, 'a member has synced without an inventory');
      const first = state.members.filter((id) => state.synced.has(id) && state.inventories.get(id) !== null);
      for (const id of first) state.writers.add(id);
      state.sequencer = first.at(0);
      state.isOpen = true;
      this.sequencer?.advance();
    }
    this.onWriteSetChanged(state);
  }

  private onJoined(state: GenerationState, node: number): void {
    expect(state.members.includes(node), 'a stranger has joined');
    state.writers.add(node);
    state.behind.delete(node);
    this.onWriteSetChanged(state);
  }

  private onWriteSetChanged(state: GenerationState): void {
    const { store } = this;
    if (!state.isOpen) return;
    if (isLogged(store)) {
      for (const id of state.writers) store.notes.syncedIn.set(id, state.generation);
      store.notes.save();
    }
    if (state.isReady) {
      for (const name of state.isMajority(state.isWriter) ? (store?.stamps.keys() ?? []) : [])
        if (!state.inFlight.has(name)) this.calls.noteOnMajority(name);
      this.standing.setBehind(null);
      this.settle(state, !state.isMajority(() => true));
    }
    this.env.sourcesChanged();
    this.resume();
  }
}

function reasonIn(field: Field): string | undefined {
  return field && textOf(field).slice(0, REASON_CHARACTERS_MAX);
}
