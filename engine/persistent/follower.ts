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
import type { Term } from './term.js';
import { type Source, Transfer } from './transfer.js';

const RETRY_MS = 1000;
/** Catching up may use this much of the reserve, or a new disk could not take what an equal one holds. */
const RESERVE_SHARE = 0.75;
const CATCHING_UP = 'its persistent databases are catching up';

export interface FollowerEnvironment extends DiskEnvironment {
  /** The local copies are the newest and marked so. The others wait for this node's word. */
  onSynced(term: Term): void;
  /** The others may go on without this node. */
  onBehind(term: Term): void;
}

/** Brings this node's copies up to date: as a generation begins if that is quick, and otherwise while the others go on. */
export class Follower {
  private transfer: Transfer | undefined = undefined;
  private heldIn: Term | undefined = undefined;

  constructor(
    private readonly context: ShardContext,
    private readonly store: PersistentStore,
    private readonly disk: DiskQueue,
    private readonly standing: Standing,
    private readonly env: FollowerEnvironment,
  ) {}

  async start(term: Term): Promise<void> {
    const { store } = this;
    const newest = new Map([...term.newest].map(([name, { stamp }]) => [name, stamp]));
    const latest = Math.max(...[...term.inventories.values()].map((inventory) => inventory?.syncedIn ?? 0));
    // A member of the last write set lacks at most the commits that were under way.
    const wasWriter = store.syncedIn === latest && store.missing.length === 0 && !(isLogged(store) && store.isBehind);
    const isClose = wasWriter || this.differing(newest).length === 0;
    if (!isClose) this.standing.setBehind(this.standing.behind ?? CATCHING_UP);
    if (!term.hasLogs || !isLogged(store)) return this.copyAll(term, newest);
    let whyStuck: string | undefined;
    try {
      if (isClose && (await this.bringUp(term, store, newest, false))) {
        await this.markSynced(term);
        return this.env.onSynced(term);
      }
    } catch (error) {
      whyStuck = await this.explain(term, error);
    }
    await this.fallBehind(term, store, whyStuck);
    await term.until(() => term.isOpen);
    for (;;) {
      try {
        if (await this.tryToJoin(term, store, newest)) return;
      } catch (error) {
        this.tellBehind(term, await this.explain(term, error));
        await this.pause(term);
      }
    }
  }

  /** Protocol 1.0, and Samba's files: each copy that differs is taken whole, while every member waits. */
  private async copyAll(term: Term, newest: ReadonlyMap<string, Stamp>): Promise<void> {
    const { store, disk } = this;
    for (const name of this.differing(newest)) {
      const copy = term.newest.get(name);
      if (copy === undefined) continue;
      const pages = this.pagesFrom(term, copy.node, name);
      await disk.run(term, async () => {
        if (!isLogged(store)) return (store as PlainStore).replace(name, copy.stamp, pages);
        const keepsOld = hasAcknowledgedBeyond(store.headOf(name), isLastAcknowledged(store, name), copy);
        const draft = await store.startDraft(name);
        try {
          for await (const entries of pages) await draft.write(entries);
          const path = await draft.finish({ stamp: copy.stamp, epochs: copy.epochs }, keepsOld);
          if (path !== undefined) this.warnOfAside(name, path);
        } finally {
          await draft.discard();
        }
      });
    }
    await this.markSynced(term);
    this.env.onSynced(term);
  }

  private async *pagesFrom(term: Term, source: number, name: string): AsyncGenerator<Uint8Array> {
    for (let cursor: Field = new Uint8Array(); cursor !== undefined;) {
      this.env.setDiskBusy(false);
      const [next, entries]: Field[] = await term.ask(source, Peer.wantPage, name, [cursor], Peer.page);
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

  private markSynced(term: Term): Promise<void> {
    return this.disk.run(term, async () => {
      await this.dropTransfer();
      await this.store.markSynced(term.generation);
    });
  }

  private async dropTransfer(): Promise<void> {
    const { transfer } = this;
    this.transfer = undefined;
    await transfer?.reset();
  }

  /** A node that could vouch for the copies gives that up, on its disk, before any commit goes past it. */
  private async fallBehind(term: Term, store: LoggedStore, whyStuck: string | undefined): Promise<void> {
    const presentSince = term.roster.members.find(({ id }) => id === term.self)?.presentSince ?? 0;
    const marking = this.disk.run(term, () => store.markBehind());
    if (store.syncedIn >= presentSince) await marking;
    else this.disk.watch(marking);
    if (term.isOver) return;
    this.tellBehind(term, whyStuck);
    this.env.onBehind(term);
  }

  private tellBehind(term: Term, whyStuck: string | undefined): void {
    if (term.isOver) return;
    this.standing.setBehind(whyStuck ?? CATCHING_UP, whyStuck !== undefined);
    term.tellAll(Peer.behind, whyStuck === undefined ? [] : [textField(whyStuck)]);
    this.env.wake();
  }

  /** Only a lack of room is waited out. */
  private async explain(term: Term, error: unknown): Promise<string> {
    if (!isFull(error)) throw error;
    if (this.transfer?.hasDraft === true) await this.disk.run(term, async () => this.transfer?.reset());
    return `node ${term.self} cannot catch up: ${error.message}`;
  }

  private pause(term: Term): Promise<void> {
    const { lease, env } = this.context;
    const endsAtMs = lease.now() + RETRY_MS;
    return term.until(() => {
      if (lease.now() >= endsAtMs) return true;
      env.wakeAt(endsAtMs);
      return false;
    });
  }

  private async tryToJoin(term: Term, store: LoggedStore, newest: ReadonlyMap<string, Stamp>): Promise<boolean> {
    const { sequencer } = term;
    if (sequencer === undefined) {
      // Nobody can commit in this generation, and in the next this node is the write set.
      await this.bringUp(term, store, newest, true);
      await this.markSynced(term);
      if (!term.isOver) this.context.env.wantGeneration(term.generation, 'its persistent databases have caught up');
      return true;
    }
    // The second pass takes what came during the first, which leaves little for the pause.
    for (let pass = 0; pass < 2; pass++)
      await this.bringUp(term, store, await this.askStamps(term, Peer.wantStamps), true);
    return this.whileHeld(term, async (stamps) => {
      await this.bringUp(term, store, stamps, false);
      if (this.differing(stamps).length > 0) return false;
      await this.markSynced(term);
      return true;
    });
  }

  private async askStamps(term: Term, type: number): Promise<Map<string, Stamp>> {
    const [stamps] = await term.ask(term.sequencer as number, type, '', [], Peer.stamps);
    return new Map(parseJson(stampsSchema, stamps));
  }

  /** Commits pause while `body` runs. If it returns true, they go on with this node in the write set. */
  private async whileHeld(term: Term, body: (stamps: Map<string, Stamp>) => Promise<boolean>): Promise<boolean> {
    const stamps = await this.askStamps(term, Peer.hold);
    this.heldIn = term;
    let joins = false;
    try {
      joins = await body(stamps);
      return joins;
    } finally {
      if (this.heldIn === term) this.heldIn = undefined;
      term.tell(term.sequencer as number, joins ? Peer.join : Peer.release, '', []);
      this.env.wake();
    }
  }

  /** Returns false if some database would take a whole copy, and may not. */
  private async bringUp(
    term: Term,
    store: LoggedStore,
    stamps: ReadonlyMap<string, Stamp>,
    mayCopyWhole: boolean,
  ): Promise<boolean> {
    const isBegun = (name: string): boolean => this.transfer?.name === name && this.transfer.isCurrent;
    for (const name of this.differing(stamps).sort((a, b) => Number(isBegun(b)) - Number(isBegun(a)))) {
      const transfer = await this.disk.run(term, async () => {
        if (!isBegun(name)) await this.dropTransfer();
        this.transfer ??= new Transfer(store, name);
        return this.transfer;
      });
      if (!(await transfer.run(this.sourceFor(term, store, name), mayCopyWhole))) return false;
      if (this.transfer === transfer) this.transfer = undefined;
    }
    return true;
  }

  private sourceFor(term: Term, store: LoggedStore, name: string): Source {
    const writers = term.isOpen ? [...term.writers].sort((a, b) => a - b) : [];
    const node = writers.find((id) => term.isStaying(id)) ?? writers.at(0) ?? term.newest.get(name)?.node ?? term.self;
    return {
      ask: async (request, argument) => {
        const [answer, data, next] = await term.ask(
          node,
          Peer.wantCopy,
          name,
          [jsonField(request), argument],
          Peer.copy,
        );
        return { ...parseJson(copyAnswerSchema, answer), data, next };
      },
      whileHeld: async (body) => {
        if (writers.length === 0 || this.heldIn === term) return body();
        await this.whileHeld(term, () => body().then(() => false));
      },
      onDisk: (step) => this.disk.run(term, step),
      checkRoom: async (bytes, isForDraft) => {
        const room = await this.disk.run(term, () => store.room(name));
        const usable = usableBytes(
          { ...room, reserveBytes: Math.ceil(room.reserveBytes * (1 - RESERVE_SHARE)) },
          isForDraft,
        );
        const what = `${isForDraft ? 'a copy' : 'the missed commits'} of ${JSON.stringify(name)}`;
        if (bytes > usable)
          throw new MainzError('FULL', `it needs ${bytes} bytes of disk for ${what}, and has ${usable}`);
        if (!isForDraft) return;
        this.standing.log('info', `taking ${what} from node ${node}: ${bytes} bytes`);
        if (term.behind.get(term.self) !== undefined) this.tellBehind(term, undefined);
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
