import { type Field, textField } from '../../api/operations.js';
import { expect, Peer } from '../wire/peer-frames.js';
import type { DiskQueue } from './disk-queue.js';
import { nextHead } from './history.js';
import { isFull, usableBytes } from './room.js';
import { type Draft, isLogged, type LoggedStore, type PersistentStore, type Stamp } from './store.js';
import type { GenerationState } from './generation-state.js';

/** Does what the sequencer asks of a member of the write set, in one generation. */
export class Writer {
  /** Of the restores under way. Only the disk's steps touch them. */
  private readonly drafts = new Map<string, Draft>();
  private readonly staged = new Set<string>();
  private saidTight = false;

  constructor(
    private readonly state: GenerationState,
    private readonly store: PersistentStore,
    private readonly disk: DiskQueue,
  ) {}

  private get logged(): LoggedStore {
    expect(isLogged(this.store), 'a frame for a node with a log');
    return this.store;
  }

  apply(from: number, name: string, stamp: Stamp, changes: Field): void {
    if (changes !== undefined) return this.answer(from, name, () => this.store.apply(name, stamp, changes));
    const store = this.logged;
    expect(this.staged.delete(name), 'the end of no restore');
    this.answer(from, name, async () => {
      try {
        const draft = await this.draftOf(store, name);
        await draft.finish(nextHead(store.headOf(name), stamp), false);
      } finally {
        await this.discard(name);
      }
    });
  }

  stage(from: number, name: string, entries: Uint8Array): void {
    const store = this.logged;
    this.staged.add(name);
    this.answer(from, name, async () => (await this.draftOf(store, name)).write(entries));
  }

  unstage(name: string): void {
    if (this.staged.delete(name)) this.disk.start(undefined, () => this.discard(name));
  }

  private async draftOf(store: LoggedStore, name: string): Promise<Draft> {
    const draft = this.drafts.get(name) ?? (await store.startDraft(name));
    this.drafts.set(name, draft);
    return draft;
  }

  private async discard(name: string): Promise<void> {
    const draft = this.drafts.get(name);
    this.drafts.delete(name);
    await draft?.discard();
  }

  checkRoom(from: number, name: string, bytes: number, isForDraft: boolean): void {
    const { state, logged: store } = this;
    this.disk.start(state, async () => {
      const room = await store.room(name);
      const usable = usableBytes(room, isForDraft);
      let complaint: string | undefined;
      if (bytes > usable)
        complaint = `the disk of node ${state.self} is full: this needs ${bytes} bytes, and it has room for ${usable} besides its reserve of ${room.reserveBytes}`;
      else if (room.lacksDescriptors === true && !store.stamps.has(name))
        complaint = `node ${state.self} has too few file descriptors for another persistent database`;
      this.tellTight();
      state.tell(from, Peer.applied, name, complaint === undefined ? [] : [textField(complaint)]);
    });
  }

  private answer(from: number, name: string, write: () => Promise<void>): void {
    const { state } = this;
    this.disk.start(state, async () => {
      const fields: Field[] = [];
      try {
        await write();
      } catch (error) {
        // In protocol 1.0 a member cannot refuse a commit, but only stop.
        if (!isFull(error) || !state.hasLogs) throw error;
        fields.push(textField(`node ${state.self} has no room: ${error.message}`));
      }
      this.tellTight();
      state.tell(from, Peer.applied, name, fields);
    });
  }

  tellTight(): void {
    const { state, store } = this;
    if (!isLogged(store) || store.isTight === this.saidTight || !state.isReady || state.sequencer === undefined) return;
    if (!state.hasLogs && state.sequencer !== state.self) return;
    this.saidTight = store.isTight;
    state.tell(state.sequencer, Peer.tight, '', [textField(Number(store.isTight))]);
  }

  end(): void {
    this.staged.clear();
    this.disk.start(undefined, async () => {
      for (const name of [...this.drafts.keys()]) await this.discard(name);
    });
  }
}
