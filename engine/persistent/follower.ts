import { MainzError } from '../../api/errors.js';
import { type Field, textField } from '../../api/operations.js';
import type { ShardContext } from '../records/context.js';
import { Peer } from '../wire/peer-frames.js';
import { isLastAcknowledged } from './catch-up.js';
import type { DiskEnvironment, DiskQueue } from './disk-queue.js';
import { hasAcknowledgedBeyond } from './history.js';
import type { Standing } from './report.js';
import { isFull, usableBytes } from './room.js';
import { copyAnswerSchema, jsonField, parseJson, stampsSchema } from './schemas.js';
import {
  isLogged,
  isSameStamp,
  type LoggedStore,
  NO_STAMP,
  type PersistentStore,
  type PlainStore,
  type Stamp,
} from './store.js';
import type { GenerationState } from './generation-state.js';
import { type Source, Transfer } from './transfer.js';

const RETRY_MS = 1000;
/** Catching up may use this much of the reserve, or a new disk could not take what an equal one holds. */
const RESERVE_FRACTION = 0.75;
const CATCHING_UP = 'its persistent databases are catching up';

export interface FollowerEnvironment extends DiskEnvironment {
  /** The local copies are the newest and marked so. The others wait for this node's word. */
  onSynced(state: GenerationState): void;
  /** The others may go on without this node. */
  onBehind(state: GenerationState): void;
}

/** Brings this node's copies up to date: as a generation begins if that is quick, and otherwise while the others go on. */
export class Follower {
  private transfer: Transfer | undefined = undefined;
  private heldIn: GenerationState | undefined = undefined;

  constructor(
    private readonly context: ShardContext,
    private readonly store: PersistentStore,
    private readonly disk: DiskQueue,
    private readonly standing: Standing,
    private readonly env: FollowerEnvironment,
  ) {}

  async start(state: GenerationState): Promise<void> {
    const { store } = this;
    const newest = new Map([...state.newest].map(([name, { stamp }]) => [name, stamp]));
    const latest = Math.max(...[...state.inventories.values()].map((inventory) => inventory?.syncedIn ?? 0));
    // A member of the last write set lacks at most the commits that were under way. So does one that has stayed since
    // it synced, though a generation may have ended before it could mark that.
    const hasKeptUp = store.syncedIn === latest || store.syncedIn >= Math.max(1, this.context.routes.since);
    const wasWriter = hasKeptUp && store.missing.length === 0 && !(isLogged(store) && store.isBehind);
    const isClose = wasWriter || this.differing(newest).length === 0;
    if (!isClose) this.standing.setBehind(this.standing.behind ?? CATCHING_UP);
    if (!state.hasLogs || !isLogged(store)) return this.copyAll(state, newest);
    let whyStuck: string | undefined;
    try {
      if (isClose && (await this.bringUp(state, store, newest, false))) {
        await this.markSynced(state);
        return this.env.onSynced(state);
      }
    } catch (error) {
      whyStuck = await this.explain(state, error);
    }
    await this.fallBehind(state, store, whyStuck);
    await state.until(() => state.isOpen);
    for (;;) {
      try {
        if (await this.tryToJoin(state, store, newest)) return;
      } catch (error) {
        this.tellBehind(state, await this.explain(state, error));
        await this.pause(state);
      }
    }
  }

  /** Protocol 1.0, and Samba's files: each copy that differs is taken whole, while every member waits. */
  private async copyAll(state: GenerationState, newest: ReadonlyMap<string, Stamp>): Promise<void> {
    const { store, disk } = this;
    for (const name of this.differing(newest)) {
      const copy = state.newest.get(name);
      if (copy === undefined) continue;
      const pages = this.pagesFrom(state, copy.node, name);
      await disk.run(state, async () => {
        if (!isLogged(store)) return (store as PlainStore).replace(name, copy.stamp, pages);
        const keepsOld = hasAcknowledgedBeyond(store.headOf(name), isLastAcknowledged(store, name), copy);
        const draft = await store.startDraft(name);
        try {
          for await (const entries of pages) await draft.write(entries);
          const path = await draft.finish({ stamp: copy.stamp, spans: copy.spans }, keepsOld);
          if (path !== undefined) this.warnOfAside(name, path);
        } finally {
          await draft.discard();
        }
      });
    }
    await this.markSynced(state);
    this.env.onSynced(state);
  }

  private async *pagesFrom(state: GenerationState, source: number, name: string): AsyncGenerator<Uint8Array> {
    for (let cursor: Field = new Uint8Array(); cursor !== undefined;) {
      this.env.setDiskBusy(false);
      const [next, entries]: Field[] = await state.ask(source, Peer.wantPage, name, [cursor], Peer.page);
      this.env.setDiskBusy(true);
      cursor = next;
      yield entries ?? new Uint8Array();
    }
  }

  private differing(stamps: ReadonlyMap<string, Stamp>): string[] {
    const own = this.store.stamps;
    const names = [...new Set([...stamps.keys(), ...own.keys()])];
    return names.filter((name) => !isSameStamp(stamps.get(name) ?? NO_STAMP, own.get(name) ?? NO_STAMP));
  }

  private markSynced(state: GenerationState): Promise<void> {
    return this.disk.run(state, async () => {
      await this.dropTransfer();
      await this.store.markSynced(state.generation);
    });
  }

  private async dropTransfer(): Promise<void> {
    const { transfer } = this;
    this.transfer = undefined;
    await transfer?.reset();
  }

  /** A node that could vouch for the copies gives that up, on its disk, before any commit goes past it. */
  private async fallBehind(state: GenerationState, store: LoggedStore, whyStuck: string | undefined): Promise<void> {
    const presentSince = state.roster.members.find(({ id }) => id === state.self)?.presentSince ?? 0;
    const marking = this.disk.run(state, () => store.markBehind());
    if (store.syncedIn >= presentSince) await marking;
    else this.disk.watch(marking);
    if (state.isOver) return;
    this.tellBehind(state, whyStuck);
    this.env.onBehind(state);
  }

  private tellBehind(state: GenerationState, whyStuck: string | undefined): void {
    if (state.isOver) return;
    this.standing.setBehind(whyStuck ?? CATCHING_UP, whyStuck !== undefined);
    state.tellAll(Peer.behind, whyStuck === undefined ? [] : [textField(whyStuck)]);
    this.env.wake();
  }

  /** Only a lack of room is waited out. */
  private async explain(state: GenerationState, error: unknown): Promise<string> {
    if (!isFull(error)) throw error;
    if (this.transfer?.hasDraft === true) await this.disk.run(state, async () => this.transfer?.reset());
    return `node ${state.self} cannot catch up: ${error.message}`;
  }

  private pause(state: GenerationState): Promise<void> {
    const { lease, env } = this.context;
    const endsAtMs = lease.now() + RETRY_MS;
    return state.until(() => {
      if (lease.now() >= endsAtMs) return true;
      env.wakeAt(endsAtMs);
      return false;
    });
  }

  private async tryToJoin(
    state: GenerationState,
    store: LoggedStore,
    newest: ReadonlyMap<string, Stamp>,
  ): Promise<boolean> {
    const { sequencer } = state;
    if (sequencer === undefined) {
      // Nobody can commit in this generation, and in the next this node is the write set.
      await this.bringUp(state, store, newest, true);
      await this.markSynced(state);
      if (!state.isOver) this.context.env.wantGeneration(state.generation, 'its persistent databases have caught up');
      return true;
    }
    // The second pass takes what came during the first, which leaves little for the pause.
    for (let pass = 0; pass < 2; pass++)
      await this.bringUp(state, store, await this.askStamps(state, Peer.wantStamps), true);
    return this.whileHeld(state, async (stamps) => {
      await this.bringUp(state, store, stamps, false);
      if (this.differing(stamps).length > 0) return false;
      await this.markSynced(state);
      return true;
    });
  }

  private async askStamps(state: GenerationState, type: number): Promise<Map<string, Stamp>> {
    const [stamps] = await state.ask(state.sequencer as number, type, '', [], Peer.stamps);
    return new Map(parseJson(stampsSchema, stamps));
  }

  /** Commits pause while `body` runs. If it returns true, they go on with this node in the write set. */
  private async whileHeld(
    state: GenerationState,
    body: (stamps: Map<string, Stamp>) => Promise<boolean>,
  ): Promise<boolean> {
    const stamps = await this.askStamps(state, Peer.pause);
    this.heldIn = state;
    let joins = false;
    try {
      joins = await body(stamps);
      return joins;
    } finally {
      if (this.heldIn === state) this.heldIn = undefined;
      state.tell(state.sequencer as number, joins ? Peer.join : Peer.release, '', []);
      this.env.wake();
    }
  }

  /** Returns false if some database would take a whole copy, and may not. */
  private async bringUp(
    state: GenerationState,
    store: LoggedStore,
    stamps: ReadonlyMap<string, Stamp>,
    mayCopyWhole: boolean,
  ): Promise<boolean> {
    const isBegun = (name: string): boolean => this.transfer?.name === name && this.transfer.isCurrent;
    for (const name of this.differing(stamps).sort((a, b) => Number(isBegun(b)) - Number(isBegun(a)))) {
      const transfer = await this.disk.run(state, async () => {
        if (!isBegun(name)) await this.dropTransfer();
        this.transfer ??= new Transfer(store, name);
        return this.transfer;
      });
      if (!(await transfer.run(this.sourceFor(state, store, name), mayCopyWhole))) return false;
      if (this.transfer === transfer) this.transfer = undefined;
    }
    return true;
  }

  private sourceFor(state: GenerationState, store: LoggedStore, name: string): Source {
    const writers = state.isOpen ? [...state.writers].sort((a, b) => a - b) : [];
    const node =
      writers.find((id) => state.isStaying(id)) ?? writers.at(0) ?? state.newest.get(name)?.node ?? state.self;
    return {
      ask: async (request, argument) => {
        const [answer, data, next] = await state.ask(
          node,
          Peer.wantCopy,
          name,
          [jsonField(request), argument],
          Peer.copy,
        );
        return { ...parseJson(copyAnswerSchema, answer), data, next };
      },
      whileHeld: async (body) => {
        if (writers.length === 0 || this.heldIn === state) return body();
        await this.whileHeld(state, () => body().then(() => false));
      },
      onDisk: (step) => this.disk.run(state, step),
      checkRoom: async (bytes, isForDraft) => {
        const room = await this.disk.run(state, () => store.room(name));
        const usable = usableBytes(
          { ...room, reserveBytes: Math.ceil(room.reserveBytes * (1 - RESERVE_FRACTION)) },
          isForDraft,
        );
        const what = `${isForDraft ? 'a copy' : 'the missed commits'} of ${JSON.stringify(name)}`;
        if (bytes > usable)
          throw new MainzError('FULL', `it needs ${bytes} bytes of disk for ${what}, and has ${usable}`);
        if (!isForDraft) return;
        this.standing.log('info', `taking ${what} from node ${node}: ${bytes} bytes`);
        if (state.behind.get(state.self) !== undefined) this.tellBehind(state, undefined);
      },
      onSetAside: (path) => this.warnOfAside(name, path),
    };
  }

  private warnOfAside(name: string, path: string): void {
    this.standing.warn(
      `this node's copy of ${JSON.stringify(name)} had acknowledged commits that the cluster has gone on without; it is kept in ${path}`,
    );
  }
}
