import { type Field, nameOf, packFields, textField, unpackFields } from '../../api/operations.js';
import { fileCall } from '../files/requests.js';
import type { Key } from '../store/key.js';
import { Slice } from '../wire/frame.js';
import type { CallReply } from './call-executor.js';
import type { Call } from './calls.js';
import type { Holder } from './functions.js';
import type { RecordShard } from './record-shard.js';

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
export class Shares {
  private readonly accounts = new Set<Account>();
  private readonly key: Key;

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

  call(account: Account, lentKey: Slice, request: Field, onReply: Call['onReply']): Call {
    const key = lentKey.clone();
    return this.shard.calls.start(key, packFields([request, textField(JSON.stringify(account.holder))]), (reply) => {
      this.keep(account, key, reply);
      onReply(reply);
    });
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
    this.call(account, key, fileCall({ action: 'leave' }), () => {});
  }

  /** Has an owned record drop the entries of nodes that are gone. */
  sweep(key: Slice): void {
    this.shard.calls.start(key, packFields([fileCall({ action: 'list' })]), () => {});
  }

  supply(): void {
    for (const { shares } of this.accounts) {
      for (const { key, share } of shares.values())
        this.shard.recovery.supplyPiece(this.key.load(key), Slice.of(share));
    }
  }

  discard(): void {
    this.accounts.clear();
  }
}
