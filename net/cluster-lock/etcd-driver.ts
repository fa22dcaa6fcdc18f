import { MainzError } from '../../api/errors.js';
import { DRIFT_FACTOR } from '../../engine/cluster/timing.js';
import { parseAddress } from '../address.js';
import { EtcdGateway } from './etcd-gateway.js';
import type { Acquisition, LockContext, LockDriver } from './polled-lock.js';

const ETCD_PORT = 2379;
const CALL_TIMEOUT_MS_MAX = 2500;
const DOUBTED = ' doubted';

interface Entry {
  value: string;
  lease: string | undefined;
  revision: string;
}

/** The three keys at one moment. */
interface Entries {
  lock: Entry | undefined;
  generation: Entry | undefined;
  trust: Entry | undefined;
}

interface TransactionAnswer {
  responses?: { response_range?: { kvs?: { value?: string; lease?: string; mod_revision: string }[] } }[];
}

const base64 = (text: string): string => Buffer.from(text).toString('base64');

/**
 * A key with a lease in etcd. Two keys beside it outlast the holder: `KEY/generation`, and `KEY/trust`, which says for
 * how many milliseconds the holder relies on having seen the key. The next holder waits that long, so safety rests on
 * neither etcd's timers nor on nobody deleting the key.
 *
 * That wait can overlap the end of the lease. A node that sees the lease go unrenewed marks `KEY/trust` as doubted, and
 * a holder relies on nothing that it sees while the mark is there. So the wait counts from a mark that is still there.
 *
 * A request may be repeated or late, so each change has a condition, and is judged by the keys that it leaves.
 */
export class EtcdDriver implements LockDriver {
  readonly kind = 'etcd';
  readonly validityMs: number;
  private readonly leaseSeconds: number;
  private readonly gateway: EtcdGateway;
  private readonly keys: Record<keyof Entries, string>;
  private lease: string | undefined = undefined;
  /** What this holder keeps in `KEY/trust`, and until when an earlier holder may rely on the lock. */
  private holding: { trust: string; othersTrustUntilMs: number } | undefined = undefined;
  private doubt: { revision: string; seenAtMs: number } | undefined = undefined;
  private lastMemberTrouble = '';

  constructor(
    readonly description: string,
    delayMs: number,
    private readonly holderName: string,
    private readonly context: LockContext,
  ) {
    const match = /^etcd(s?):\/\/([^/]+)(\/.+)$/i.exec(description);
    if (match === null) throw new MainzError('INVALID', 'clusterLock: write etcd://host:port[,host:port]/key');
    const [, tls, list, key] = match;
    this.keys = { lock: base64(key), generation: base64(`${key}/generation`), trust: base64(`${key}/trust`) };
    this.leaseSeconds = Math.ceil(Math.max(delayMs, 2 * context.leaseMs) / 1000);
    this.validityMs = Math.floor(
      Math.min(Math.max(delayMs, context.leaseMs), (1000 * this.leaseSeconds) / DRIFT_FACTOR),
    );
    const addresses = list.split(',').map((address) => parseAddress(address, ETCD_PORT, 'clusterLock'));
    const timeoutMs = Math.min(this.validityMs / 2, Math.max(CALL_TIMEOUT_MS_MAX, context.leaseMs / 2));
    this.gateway = new EtcdGateway(addresses, tls !== '', timeoutMs, (trouble) => this.warnOfMember(trouble));
  }

  private warnOfMember(trouble: string): void {
    if (trouble !== this.lastMemberTrouble) this.context.warn(`the cluster lock goes on without etcd at ${trouble}`);
    this.lastMemberTrouble = trouble;
  }

  /** Makes the changes if the conditions hold, and in either case reads the keys, through etcd's majority. */
  private async transact(conditions: object[] = [], changes: object[] = []): Promise<Entries> {
    const { keys } = this;
    const reads = [keys.lock, keys.generation, keys.trust].map((key) => ({ request_range: { key } }));
    const request = { compare: conditions, success: [...changes, ...reads], failure: reads };
    const { responses = [] } = await this.gateway.call<TransactionAnswer>('kv/txn', request);
    if (responses.length < reads.length) throw new Error('etcd did not answer with the keys');
    const [lock, generation, trust] = responses.slice(-reads.length).map(({ response_range }): Entry | undefined => {
      const found = response_range?.kvs?.[0];
      const value = Buffer.from(found?.value ?? '', 'base64').toString();
      return found && { value, lease: found.lease, revision: found.mod_revision };
    });
    return { lock, generation, trust };
  }

  private put(name: keyof Entries, value: string, lease?: string): object {
    return { request_put: { key: this.keys[name], value: base64(value), lease } };
  }

  private ifUnchanged(name: keyof Entries, seen: Entries): object {
    return { key: this.keys[name], target: 'MOD', mod_revision: seen[name]?.revision ?? '0' };
  }

  private ifOurs(): object {
    return { key: this.keys.lock, target: 'LEASE', lease: this.lease };
  }

  private isOurs({ lock }: Entries): boolean {
    return this.lease !== undefined && lock?.lease === this.lease;
  }

  async acquire(): Promise<Acquisition | undefined> {
    // A lease from an attempt whose answer was lost may be holding the key.
    await this.release();
    const before = await this.transact();
    if (before.lock !== undefined) {
      await this.doubtSilentHolder(before);
      return undefined;
    }
    // Throws before the lock is taken if the key is not ours to overwrite.
    generationOf(before);
    const delayMs = this.remainingTrustMs(before);
    const trust = String(Math.max(this.validityMs, delayMs));
    this.lease = (await this.gateway.call<{ ID?: string }>('lease/grant', { TTL: this.leaseSeconds })).ID;
    if (this.lease === undefined) throw new Error('etcd granted no lease');
    const after = await this.transact(
      [this.ifUnchanged('lock', before), this.ifUnchanged('trust', before)],
      [this.put('lock', this.holderName, this.lease), this.put('trust', trust)],
    );
    if (!this.isOurs(after)) return undefined;
    const generation = generationOf(after);
    this.holding = { trust, othersTrustUntilMs: this.context.now() + delayMs * DRIFT_FACTOR };
    return { generation, delayMs };
  }

  private async doubtSilentHolder(seen: Entries): Promise<void> {
    let { trust } = seen;
    if (trust === undefined || seen.lock?.lease === undefined) return;
    if (!trust.value.endsWith(DOUBTED)) {
      // A holder that renews is left alone, or a partition would fill etcd's history with marks.
      const lease = { ID: seen.lock.lease };
      const { TTL, grantedTTL } = await this.gateway.call<{ TTL?: string; grantedTTL?: string }>(
        'lease/timetolive',
        lease,
      );
      if (Number(TTL ?? 0) >= Number(grantedTTL ?? 0) - 1) return;
      const unchanged = [this.ifUnchanged('lock', seen), this.ifUnchanged('trust', seen)];
      ({ trust } = await this.transact(unchanged, [this.put('trust', trust.value + DOUBTED)]));
    }
    if (trust?.value.endsWith(DOUBTED) === true && trust.revision !== this.doubt?.revision)
      this.doubt = { revision: trust.revision, seenAtMs: this.context.now() };
  }

  /** How long earlier holders may go on relying on the lock. One of the first release does so for a lease, and keeps no key. */
  private remainingTrustMs({ trust }: Entries): number {
    if (trust === undefined) return this.validityMs;
    const match = /^(\d{1,9})( doubted)?$/.exec(trust.value);
    if (match === null) throw new Error('the key "trust" beside it holds something other than a time');
    const waitedMs = trust.revision === this.doubt?.revision ? this.context.now() - this.doubt.seenAtMs : 0;
    return Math.max(this.context.leaseMs, Math.ceil(Number(match[1]) - waitedMs / DRIFT_FACTOR));
  }

  async confirm(): Promise<string | undefined> {
    const trust = this.holding?.trust ?? '';
    const { result } = await this.gateway.call<{ result?: { TTL?: string } }>('lease/keepalive', { ID: this.lease });
    const isRenewed = Number(result?.TTL) > 0;
    let seen = await this.transact();
    if (this.isOurs(seen) && seen.trust?.value !== trust)
      seen = await this.transact([this.ifOurs()], [this.put('trust', trust)]);
    if (!this.isOurs(seen)) return isRenewed ? 'its key was deleted or overwritten' : 'its lease in etcd has ended';
    if (!isRenewed) throw new Error('etcd did not renew its lease');
    if (seen.trust?.value !== trust) throw new Error('another node doubts that this one still holds it');
    return undefined;
  }

  async record(generation: number): Promise<void> {
    const conditions = [this.ifOurs(), this.ifUnchanged('generation', await this.transact())];
    const after = await this.transact(conditions, [this.put('generation', String(generation))]);
    if (generationOf(after) < generation) throw new Error('etcd did not store the generation');
  }

  async release(): Promise<void> {
    const { lease, holding } = this;
    if (lease === undefined) return;
    try {
      if (holding !== undefined && this.context.now() >= holding.othersTrustUntilMs) {
        const deletion = { request_delete_range: { key: this.keys.lock } };
        await this.transact([this.ifOurs()], [this.put('trust', '0'), deletion]);
      }
      await this.gateway.call('lease/revoke', { ID: lease });
    } catch {
      // The lease runs out by itself.
    }
    this.lease = undefined;
    this.holding = undefined;
  }

  close(): void {
    this.gateway.close();
  }
}

function generationOf({ generation }: Entries): number {
  const text = generation?.value ?? '';
  if (!/^\d{0,10}$/.test(text)) throw new Error('the key beside it holds something other than a generation');
  return Number(text);
}
