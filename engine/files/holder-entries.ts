import { type Field, nameOf, packFields, textField, unpackFields } from '../../api/operations.js';
import { fileCall } from './requests.js';
import type { Key } from '../store/key.js';
import { Slice } from '../wire/frame.js';
import { type CallReply, failureOf } from '../records/call-executor.js';
import type { Call, CallOptions, Calls } from '../records/calls.js';
import type { ShardContext } from '../records/context.js';
import type { Holder } from '../records/function-types.js';
import type { Recovery } from '../records/recovery.js';

const RETRY_MS = 250;

/** The entries that one holder has in records of this shard. */
export interface Account {
  holder: Holder;
  /** By the name of the record's key. */
  records: Map<string, { key: Slice; entries: Uint8Array }>;
  hasEnded: boolean;
}

/**
 * Keeps a copy of each entry that this node's callers have in file records. That is what a recovery rebuilds a lost
 * record from, and what shows where to clean up when a holder ends. It is kept as the reply arrives, so it is never behind.
 */
export class HolderEntries {
  private readonly accounts = new Set<Account>();
  /** Clean-ups that found no room. An entry that stayed would keep its file locked for good. */
  private retries: (() => void)[] = [];
  private retryAtMs = 0;

  constructor(
    private readonly context: ShardContext,
    private readonly calls: Pick<Calls, 'start'>,
    private readonly recovery: Pick<Recovery, 'supplyPiece'>,
    private readonly settings: Pick<Holder, 'shareModes' | 'oplocks'>,
    /** Runs an action in this turn, but outside the step that is under way. */
    private readonly later: (action: () => void) => void,
    private readonly key: Key,
  ) {}

  open(tag: number): Account {
    const { routes } = this.context;
    const { shareModes, oplocks } = this.settings;
    const holder = { node: routes.self, since: routes.since, tag, shareModes, oplocks };
    const account = { holder, records: new Map(), hasEnded: false };
    this.accounts.add(account);
    return account;
  }

  call(account: Account, lentKey: Slice, request: Field, onReply: Call['onReply'], options: CallOptions): Call {
    const key = lentKey.clone();
    const fields = packFields([request, textField(JSON.stringify(account.holder))]);
    const keepAndReply = (reply: CallReply): void => {
      this.keep(account, key, reply);
      onReply(reply);
    };
    return this.calls.start(key, fields, keepAndReply, options);
  }

  private keep(account: Account, key: Slice, reply: CallReply): void {
    const entries = reply.status === 0 ? unpackFields(reply.fields)[1] : undefined;
    if (entries === undefined) return;
    if (entries.length === 0) account.records.delete(nameOf(key.view()));
    else account.records.set(nameOf(key.view()), { key, entries });
    if (account.hasEnded && entries.length > 0) this.later(() => this.leave(account, key));
  }

  close(account: Account): void {
    account.hasEnded = true;
    if (this.accounts.delete(account)) for (const { key } of [...account.records.values()]) this.leave(account, key);
  }

  private leave(account: Account, key: Slice): void {
    const onReply = this.retryingIfFull(() => this.leave(account, key));
    this.call(account, key, fileCall({ action: 'leave' }), onReply, { deletes: true });
  }

  /** Has an owned record drop the entries of nodes that are gone. */
  sweep(key: Slice): void {
    const onReply = this.retryingIfFull(() => this.sweep(key));
    this.calls.start(key, packFields([fileCall({ action: 'list' })]), onReply, { deletes: true });
  }

  private retryingIfFull(retry: () => void): Call['onReply'] {
    return (reply) => {
      if (failureOf(reply)?.code !== 'FULL' || this.retries.push(retry) > 1) return;
      this.retryAtMs = this.context.lease.now() + RETRY_MS;
      this.context.env.wakeAt(this.retryAtMs);
    };
  }

  tick(): void {
    if (this.retries.length === 0) return;
    const { lease, env } = this.context;
    if (lease.now() < this.retryAtMs) return env.wakeAt(this.retryAtMs);
    for (const retry of this.retries.splice(0)) retry();
  }

  supply(): void {
    for (const { records } of this.accounts) {
      for (const { key, entries } of records.values()) this.recovery.supplyPiece(this.key.load(key), Slice.of(entries));
    }
  }

  discard(): void {
    this.accounts.clear();
    this.retries = [];
  }
}
