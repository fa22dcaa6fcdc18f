import { setTimeout as sleep } from 'node:timers/promises';
import type { ClusterEvent } from '../../api/backend.js';
import { GROUPS_DATABASE } from '../../api/group-protocol.js';
import type { LockStatus, LockUser } from '../../api/observation-types.js';
import type { LoggedEvent, Observations } from '../../api/observations.js';
import { nameOf } from '../../api/operations.js';
import { HOT_KEYS_MAX, LOCKS_MAX } from '../../engine/cluster/findings.js';
import type { MessageOf, Sender } from '../../engine/cluster/messages.js';
import type { NodeState } from '../../engine/cluster/node-state.js';
import { FILE_HOLDERS_DATABASE } from '../../engine/files/requests.js';
import { Block, Lock, Slot } from '../../engine/store/layout.js';
import { TableView } from '../../engine/store/table-view.js';
import type { Shards } from '../coordinator/shards.js';
import { databaseId } from '../session/database-id.js';
import { Activity } from './activity.js';
import { type Findings, mergeFindings } from './findings.js';
import { Labels } from './labels.js';
import { KEPT_KEY_BYTES, Meter } from './meter.js';
import type { User } from './waiters.js';

const ANSWER_TIMEOUT_MS = 1000;
/** However many ask, a node looks no more often than this. */
const LOOK_INTERVAL_MS = 250;
const TIME_MASK = 0x7fffffff;
/** Their locks only give groups and opens a lifetime, and are meant to be held for long. */
const HIDDEN = [GROUPS_DATABASE, FILE_HOLDERS_DATABASE].map((name) => databaseId(name)[1]);

/** Callers that come while it runs or rests all get the next run, so none is told what was true before it asked. */
function paced<T>(action: () => Promise<T>): () => Promise<T> {
  let rested: Promise<unknown> = Promise.resolve();
  let next: Promise<T> | undefined;
  return () => {
    next ??= rested.then(() => {
      next = undefined;
      const result = action();
      rested = Promise.allSettled([result, sleep(LOOK_INTERVAL_MS)]);
      return result;
    });
    return next;
  };
}

/** The coordinator's view of what the node's threads are doing, and of the same on the other nodes. */
export class Observer {
  readonly labels = new Labels();
  private readonly activity = new Activity();
  private readonly sessions = new Map<number, { meter: Meter; callers: string[] }>();
  private readonly tables: TableView[];
  private readonly counts = { recoveries: 0, exclusions: 0 };
  private inquiryId = 0;
  private onFindings: ((from: string, findings: Findings) => void) | undefined = undefined;
  /** By the asker's name. */
  private readonly inquiries = new Map<string, number>();

  constructor(
    private readonly node: NodeState,
    private readonly shards: Shards,
    private readonly events: readonly LoggedEvent[],
    private readonly isEnabled: boolean,
  ) {
    this.tables = shards.data.map(({ table }) => new TableView(table));
  }

  openMeter(sessionId: number): SharedArrayBuffer | undefined {
    if (!this.isEnabled) return undefined;
    const meter = new Meter();
    meter.nowMs = this.node.env.now() & TIME_MASK;
    this.sessions.set(sessionId, { meter, callers: [] });
    this.activity.add(meter);
    return meter.buffer;
  }

  closeMeter(sessionId: number): void {
    const session = this.sessions.get(sessionId);
    this.sessions.delete(sessionId);
    if (session !== undefined) this.activity.remove(session.meter);
  }

  /** A session numbers its callers from 1, in the order in which it names them. */
  addCaller(sessionId: number, name: string): void {
    this.sessions.get(sessionId)?.callers.push(name);
  }

  tick(): void {
    const nowMs = this.node.env.now() & TIME_MASK;
    for (const { meter } of this.sessions.values()) meter.nowMs = nowMs;
    if (this.isEnabled) this.activity.tick(this.shards.total('migrationsIn'));
  }

  count(event: ClusterEvent): void {
    if (event.name === 'recoveryFinished') this.counts.recoveries++;
    if (event.name === 'nodeDown' && !event.detail.orderly) this.counts.exclusions++;
  }

  async observe(subject: keyof Observations): Promise<Observations[keyof Observations]> {
    if (subject === 'totals') return { ...this.activity.totals(), ...this.counts };
    if (subject === 'history') return { samples: this.activity.samples, events: [...this.events] };
    return (await this.lookEverywhere())[subject];
  }

  receive({ name }: Sender, message: MessageOf<'inquiry' | 'findings'>): void {
    if (message.kind === 'findings') {
      if (message.id !== this.inquiryId) return;
      this.labels.addReplicatedNames(message.replicatedNames);
      this.onFindings?.(name, message);
      return;
    }
    const isUnderWay = this.inquiries.has(name);
    this.inquiries.set(name, message.id);
    if (isUnderWay) return;
    void this.lookHere().then((findings) => {
      const [id, replicatedNames] = [this.inquiries.get(name) as number, [...this.labels.replicatedNames]];
      this.node.env.send(name, { kind: 'findings', id, ...findings, replicatedNames });
      this.inquiries.delete(name);
    });
  }

  /** A node that does not answer in time is left out. */
  private readonly lookEverywhere = paced(async () => {
    const { contacts, self, env } = this.node;
    const due = new Set(contacts.allReachable().map(({ name }) => name));
    due.delete(self.name);
    const found: Findings[] = [];
    const answered = new Promise<void>((resolve) => {
      this.onFindings = (from, findings) => due.delete(from) && found.push(findings) && due.size === 0 && resolve();
      if (due.size === 0) resolve();
    });
    this.inquiryId++;
    for (const name of due) env.send(name, { kind: 'inquiry', id: this.inquiryId });
    const [own] = await Promise.all([this.lookHere(), Promise.race([answered, sleep(ANSWER_TIMEOUT_MS)])]);
    const named = [own, ...found].map(({ hotKeys, locks }) => ({
      hotKeys: hotKeys.map((hotKey) => this.labels.rename(hotKey)),
      locks: locks.map((lock) => this.labels.rename(lock)),
    }));
    return mergeFindings(named);
  });

  private readonly lookHere = paced(async () => {
    const waited = await this.shards.waitedKeys(ANSWER_TIMEOUT_MS);
    const nodes = [this.node.listing?.id ?? -1];
    const hotKeys = this.activity
      .hotKeys()
      .slice(0, HOT_KEYS_MAX)
      .map(({ fullKey, perSecond }) => ({ ...this.labels.of(fullKey), perSecond, nodes }));
    const waits = waited.map(({ fullKey, holder, waiters, waiterCount }) => ({
      ...this.labels.of(fullKey),
      holder: holder === undefined || !this.isEnabled ? null : this.clientOf(holder),
      waiters: waiters.map(({ session, caller, sinceMs }) => this.userOf(session, caller, sinceMs)),
      waiterCount,
    }));
    const shown = waits.filter(({ holder, waiterCount }) => holder !== null || waiterCount > 0);
    return mergeFindings([{ hotKeys, locks: [...this.heldLocks(), ...shown] }]);
  });

  private userOf(sessionId: number, caller: number, sinceMs: number): LockUser {
    const who =
      this.sessions.get(sessionId)?.callers[caller - 1] ?? (sessionId === 0 ? 'the node' : `thread ${sessionId}`);
    return { node: this.node.listing?.id ?? -1, who, forMs: (this.node.env.now() - sinceMs) & TIME_MASK };
  }

  /** The backups are not told who has a hold, so one that has moved has no name. */
  private clientOf({ session, caller, sinceMs }: User): LockUser {
    const user = this.userOf(session, caller, sinceMs);
    return caller === 0 ? { ...user, who: 'a client' } : user;
  }

  private heldLocks(): LockStatus[] {
    const held = [...this.sessions].flatMap(([id, { meter }]) => meter.held().map((entry) => ({ id, ...entry })));
    const locks: LockStatus[] = [];
    for (const { id, shard, slot, sinceMs, caller } of held.sort((a, b) => (a.sinceMs - b.sinceMs) << 1)) {
      if (locks.length === LOCKS_MAX) break;
      const { index, heap } = this.tables[shard];
      const block = index[slot + Slot.keyBlock];
      const at = (block + Block.bytes) * 4;
      const fullKey = nameOf(heap.bytes.subarray(at, at + Math.min(heap.words[block + Block.length], KEPT_KEY_BYTES)));
      const isStillHeld = (Atomics.load(index, slot + Slot.lock) & (Lock.holder | Lock.orphaned)) === id;
      if (isStillHeld && !HIDDEN.includes(heap.words[block + Block.bytes + 1]))
        locks.push({
          ...this.labels.of(fullKey),
          holder: this.userOf(id, caller, sinceMs),
          waiters: [],
          waiterCount: 0,
        });
    }
    return locks;
  }
}
