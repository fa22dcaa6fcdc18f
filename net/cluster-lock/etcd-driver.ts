import { MainzError, messageOf } from '../../api/errors.js';
import { formatAddress, parseAddress } from '../address.js';
import type { LockDriver } from './polled-lock.js';

const ETCD_PORT = 2379;

interface EtcdAnswer {
  ID?: string;
  succeeded?: boolean;
  result?: { TTL?: string };
  kvs?: { value?: string; lease?: string }[];
  responses?: { response_range?: EtcdAnswer }[];
  error?: unknown;
  message?: string;
}

const base64 = (text: string): string => Buffer.from(text).toString('base64');

/** A key with a lease in etcd, through its JSON gateway. `KEY/generation` beside it outlasts the holder. */
export class EtcdDriver implements LockDriver {
  readonly kind = 'etcd';
  private readonly origins: string[];
  private readonly key: string;
  private readonly generationKey: string;
  private lease: string | undefined = undefined;

  constructor(
    readonly description: string,
    readonly validityMs: number,
    private readonly holderName: string,
  ) {
    const match = /^etcd(s?):\/\/([^/]+)(\/.+)$/i.exec(description);
    if (match === null) throw new MainzError('INVALID', 'clusterLock: write etcd://host:port[,host:port]/key');
    const addresses = match[2]
      .split(',')
      .map((address) => formatAddress(parseAddress(address, ETCD_PORT, 'clusterLock')));
    this.origins = addresses.map((address) => `http${match[1].toLowerCase()}://${address}`);
    this.key = base64(match[3]);
    this.generationKey = base64(`${match[3]}/generation`);
  }

  private async call(path: string, body: unknown): Promise<EtcdAnswer> {
    const origin = this.origins[0];
    try {
      const signal = AbortSignal.timeout(Math.ceil(this.validityMs / 2));
      const response = await fetch(`${origin}/v3/${path}`, {
        method: 'POST',
        body: JSON.stringify(body),
        signal,
        redirect: 'error',
      });
      const answer = (await response.json()) as EtcdAnswer;
      if (!response.ok || answer.error !== undefined) throw new Error(answer.message ?? JSON.stringify(answer.error));
      return answer;
    } catch (error) {
      this.origins.push(this.origins.shift() as string);
      throw new Error(`${origin}: ${messageOf((error as Error).cause ?? error)}`, { cause: error });
    }
  }

  async acquire(): Promise<number | undefined> {
    // A lease from an attempt whose answer was lost may be holding the key.
    await this.release();
    if ((await this.call('kv/range', { key: this.key })).kvs !== undefined) return undefined;
    this.lease = (await this.call('lease/grant', { TTL: Math.ceil((2 * this.validityMs) / 1000) })).ID;
    const { succeeded, responses } = await this.call('kv/txn', {
      compare: [{ key: this.key, target: 'CREATE', create_revision: 0 }],
      success: [
        { request_put: { key: this.key, value: base64(this.holderName), lease: this.lease } },
        { request_range: { key: this.generationKey } },
      ],
    });
    if (succeeded !== true) return undefined;
    const recorded = Buffer.from(responses?.[1].response_range?.kvs?.[0].value ?? '', 'base64').toString();
    if (!/^\d{0,10}$/.test(recorded)) throw new Error('the key beside it holds something other than a generation');
    return Number(recorded);
  }

  async confirm(): Promise<boolean> {
    const { result } = await this.call('lease/keepalive', { ID: this.lease });
    return Number(result?.TTL) > 0 && (await this.call('kv/range', { key: this.key })).kvs?.[0].lease === this.lease;
  }

  async record(generation: number): Promise<void> {
    await this.call('kv/txn', {
      compare: [{ key: this.key, target: 'LEASE', lease: this.lease }],
      success: [{ request_put: { key: this.generationKey, value: base64(String(generation)) } }],
    });
  }

  async release(): Promise<void> {
    const { lease } = this;
    this.lease = undefined;
    // If this fails, the lease runs out by itself.
    if (lease !== undefined) await this.call('lease/revoke', { ID: lease }).catch(() => {});
  }
}
