import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Grant, RecordBackend } from './backend.js';
import { MainzError } from './errors.js';
import {
  GROUP_NAME_BYTES_MAX,
  GROUPS_DATABASE,
  MEMBER_DATA_BYTES_MAX,
  type PlainChange,
  type PlainMember,
} from './group-protocol.js';
import type { Group, GroupChange, GroupMember, JoinOptions } from './group-types.js';
import { checkOptions, keyBytes, valueBytes } from './input.js';
import { Deadline, detached } from './notices.js';
import { NOTHING, Operation, textField, textOf } from './operations.js';
import type { WaitOptions } from './types.js';

/** Long enough for a failover. After it, the leave is left to the node. */
const CLOSING_WAIT_MS = 3000;

function groupKey(name: string): Uint8Array {
  if (typeof name !== 'string' || name === '' || Buffer.byteLength(name) > GROUP_NAME_BYTES_MAX)
    throw new MainzError('INVALID', `a group's name is 1 to ${GROUP_NAME_BYTES_MAX} bytes of text`);
  return keyBytes(name);
}

function memberOf({ id, node, data }: PlainMember): GroupMember {
  return { id, node, data: new Uint8Array(Buffer.from(data, 'base64')) };
}

/** A membership hangs on a lock on a key of its own, so it ends as a lock does: with its thread, client or lease. */
class JoinedGroup implements Group {
  members: readonly GroupMember[] = [];
  self!: GroupMember;
  readonly #lifetime = new AbortController();
  readonly signal: AbortSignal = this.#lifetime.signal;
  readonly #backend: RecordBackend;
  readonly #holder: Grant;
  readonly #onChange: ((change: GroupChange) => void) | undefined;
  #receivedCount = 0;
  #hasLeft = false;
  #following: Promise<void> | undefined;

  constructor(
    readonly name: string,
    backend: RecordBackend,
    holder: Grant,
    onChange: ((change: GroupChange) => void) | undefined,
  ) {
    this.#backend = backend;
    this.#holder = holder;
    this.#onChange = onChange;
    holder.onLost = (error) => this.#end(error);
  }

  static async join(group: JoinedGroup, data: Uint8Array, options: WaitOptions): Promise<void> {
    try {
      await group.#perform(Operation.groupJoin, data, {});
      await group.#receive(options);
    } catch (error) {
      group.#end(error);
      throw error;
    }
    group.#following = group.#follow();
  }

  async #perform(operation: number, value: Uint8Array, options: WaitOptions): Promise<string> {
    return textOf(await this.#backend.perform(operation, groupKey(this.name), value, options, this.#holder));
  }

  async #receive(options: WaitOptions): Promise<void> {
    const json = await this.#perform(Operation.groupChanges, textField(this.#receivedCount), options);
    this.signal.throwIfAborted();
    for (const { kind, member: plain, elders } of JSON.parse(json) as PlainChange[]) {
      const member = memberOf(plain);
      if (this.#receivedCount++ === 0) [this.self, this.members] = [member, elders?.map(memberOf) ?? []];
      this.members = kind === 'joined' ? [...this.members, member] : this.members.filter(({ id }) => id !== member.id);
      this.#hasLeft ||= kind !== 'joined' && member.id === this.self.id;
      this.#onChange?.({ kind, member, members: this.members });
    }
  }

  async #follow(): Promise<void> {
    try {
      while (!this.#hasLeft) await this.#receive({});
      this.#end(new MainzError('CLOSED', 'this member has left the group'));
    } catch (error) {
      this.#end(error);
    }
  }

  #end(reason: unknown): void {
    if (this.signal.aborted) return;
    this.#lifetime.abort(reason);
    // A lock that cannot be unlocked is lost already.
    (async () => this.#holder.lost ?? this.#holder.unlock())().catch(() => {});
  }

  async leave(): Promise<void> {
    if (!this.signal.aborted) await this.#perform(Operation.groupLeave, NOTHING, {}).catch((error) => this.#end(error));
    await this.#following;
    if (!this.#hasLeft) throw this.signal.reason;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.leave();
  }
}

/** The groups that one connection is in. */
export class Groups {
  readonly #joined = new Set<Group>();

  constructor(private readonly backendOf: (name: string) => RecordBackend) {}

  async join(name: string, options?: JoinOptions): Promise<Group> {
    groupKey(name);
    const { timeoutMs, leaseMs, signal } = checkOptions(options);
    const data = new Uint8Array(valueBytes(options?.data ?? NOTHING));
    if (data.length > MEMBER_DATA_BYTES_MAX)
      throw new MainzError('TOO_LARGE', `a member's data may have ${MEMBER_DATA_BYTES_MAX} bytes`);
    const onChange = options?.onChange === undefined ? undefined : detached(options.onChange);
    const deadline = new Deadline(timeoutMs);
    const backend = this.backendOf(GROUPS_DATABASE);
    const holder = await backend.lock(randomBytes(16), { timeoutMs, leaseMs, signal });
    const group = new JoinedGroup(name, backend, holder, onChange);
    this.#joined.add(group);
    group.signal.addEventListener('abort', () => this.#joined.delete(group));
    await JoinedGroup.join(group, data, { timeoutMs: deadline.leftMs, signal });
    return group;
  }

  async members(name: string, options?: WaitOptions): Promise<GroupMember[]> {
    const backend = this.backendOf(GROUPS_DATABASE);
    const json = await backend.perform(Operation.groupMembers, groupKey(name), NOTHING, checkOptions(options));
    return (JSON.parse(textOf(json)) as PlainMember[]).map(memberOf);
  }

  /** For a connection that closes. Undefined if there is nothing to wait for. */
  leaveAll(): Promise<unknown> | undefined {
    if (this.#joined.size === 0) return undefined;
    const leaving = Promise.allSettled([...this.#joined].map((group) => group.leave()));
    return Promise.race([leaving, sleep(CLOSING_WAIT_MS, undefined, { ref: false })]);
  }
}
