import { type Field, nameOf, packFields, textField, unpackFields } from '../../api/operations.js';
import { fileCall } from './requests.js';
import type { Key } from '../store/key.js';
import { Slice } from '../wire/frame.js';
import { type CallReply, failureOf } from '../records/call-executor.js';
import type { Call, CallOptions } from '../records/calls.js';
import type { Holder } from '../records/functions.js';
import type { RecordShard } from '../records/record-shard.js';

const RETRY_MS = 250;

/** The entries that one holder has in records of this shard. */
export interface Account {
  holder: Holder;
  shares: Map<string, { key: Slice; share: Uint8Array }>;
  hasEnded: boolean;
}

/**
 * Keeps a copy of each entry that this node's callers have in file records. That is what a recovery rebuilds a lost
 * record from, and what shows where to clean up when a holder ends. It is kept as the reply arrives, so it is never behind.
 */
export class HolderEntries {
  private readonly accounts = new Set<Account>();
  private readonly key: Key;
  /** Clean-ups that found no room. An entry that stayed would keep its file locked for good. */
  private retries: (() => void)[] = [];
  private retryAtMs = 0;

  constructor(private readonly shard: RecordShard) {
    this.key = shard.newKey();
  }

  open(tag: number): Account {
    const { routes } = this.shard.context;
    const { shareModes, oplocks } = this.shard.settings;
    const holder = { node: routes.self, since: routes.since, tag, shareModes, oplocks };
    const account = { holder, shares: new Map(), hasEnded: false };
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
    return this.shard.calls.start(key, fields, keepAndReply, options);
  }

  private keep(account: Account, key: Slice, reply: CallReply): void {
    const share = reply.status === 0 ? unpackFields(reply.fields)[1] : undefined;
    if (share === undefined) return;
    if (share.length === 0) account.shares.delete(nameOf(key.view()));
    else account.shares.set(nameOf(key.view()), { key, share });
    if (account.hasEnded && share.length > 0) this.shard.later(() => this.leave(account, key));
  }

  close(account: Account): void {
    account.hasEnded = true;
    if (this.accounts.delete(account)) for (const { key } of [...account.shares.values()]) this.leave(account, key);
  }

  private leave(account: Account, key: Slice): void {
    const onReply = this.retryingIfFull(() => this.leave(account, key));
    this.call(account, key, fileCall({ action: 'leave' }), onReply, { deletes: true });
  }

  /** Has an owned record drop the entries of nodes that are gone. */
  sweep(key: Slice): void {
    const onReply = this.retryingIfFull(() => this.sweep(key));
    this.shard.calls.start(key, packFields([fileCall({ action: 'list' })]), onReply, { deletes: true });
  }

  private retryingIfFull(retry: () => void): Call['onReply'] {
    return (reply) => {
      if (failureOf(reply)?.code !== 'FULL' || this.retries.push(retry) > 1) return;
      this.retryAtMs = this.shard.context.lease.now() + RETRY_MS;
      this.shard.context.env.wakeAt(this.retryAtMs);
    };
  }

  tick(): void {
    if (this.retries.length === 0) return;
    const { lease, env } = this.shard.context;
    if (lease.now() < this.retryAtMs) return env.wakeAt(this.retryAtMs);
    for (const retry of this.retries.splice(0)) retry();
  }

  supply(): void {
    for (const { shares } of this.accounts) {
      for (const { key, share } of shares.values())
        this.shard.recovery.supplyPiece(this.key.load(key), Slice.of(share));
    }
  }

  discard(): void {
    this.accounts.clear();
    this.retries = [];
  }
}
