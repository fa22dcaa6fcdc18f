// etcd's lock recipe: each caller puts a leased key under the lock's prefix, the oldest key holds the lock, and a waiter
// watches the key before its own. The read rides on the lock's transaction, and the store on the unlock's.
import { once } from 'node:events';
import { Etcd3, type IRangeRequest, type IRangeResponse } from 'etcd3';
import type { Driver, Job } from '../load/driver.js';

const LEASE_SECONDS = 60;
const COUNTER_DIGITS_MAX = 16;

export const RECORD_PREFIX = 'r';
export const recordOf = (key: number): Buffer => Buffer.from(`${RECORD_PREFIX}${String(key).padStart(15, '0')}`);
const counterIn = ({ kvs }: IRangeResponse): number =>
  parseInt(kvs[0]?.value.toString('latin1', 0, COUNTER_DIGITS_MAX) ?? '');

function queueOf(key: number): IRangeRequest {
  // "0" is the character after "/".
  return { key: Buffer.from(`l${key}/`), range_end: Buffer.from(`l${key}0`), sort_target: 'Create', limit: 1 };
}

async function waitForTurn(client: Etcd3, key: number, revision: string): Promise<void> {
  const before: IRangeRequest = { ...queueOf(key), sort_order: 'Descend', max_create_revision: Number(revision) - 1 };
  const callerBefore = async (): Promise<Buffer | undefined> => (await client.kv.range(before)).kvs[0]?.key;
  for (let caller = await callerBefore(); caller !== undefined;) {
    // A watch from a past revision would be served only every 100 ms, so this one starts now and then looks again.
    const watcher = await client.watch().key(caller).only('delete').create();
    const deleted = once(watcher, 'delete');
    deleted.catch(() => {});
    const watched = caller;
    caller = await callerBefore();
    if (caller?.equals(watched)) caller = await deleted.then(callerBefore);
    watcher.cancel().catch(() => {});
  }
}

export async function open({ addresses, valueBytes }: Pick<Job, 'addresses' | 'valueBytes'>): Promise<Driver> {
  const clients = addresses.map((hosts) => new Etcd3({ hosts }));
  const leases = clients.map((client) => client.lease(LEASE_SECONDS));
  const leaseIds = await Promise.all(leases.map((lease) => lease.grant()));
  const valueOf = (counter: number): Buffer => Buffer.from(String(counter).padEnd(valueBytes));
  const read = (node: number, key: number): Promise<number> =>
    clients[node].kv.range({ key: recordOf(key) }).then(counterIn);

  async function cycle(node: number, key: number, ticket: Buffer): Promise<void> {
    const { kv } = clients[node];
    const { header, responses } = await kv.txn({
      success: [
        { request_put: { key: ticket, lease: leaseIds[node] } },
        { request_range: { ...queueOf(key), sort_order: 'Ascend' } },
        { request_range: { key: recordOf(key) } },
      ],
    });
    let counter = counterIn(responses[2].response_range);
    if (!responses[1].response_range.kvs[0].key.equals(ticket)) {
      await waitForTurn(clients[node], key, header.revision);
      counter = await read(node, key);
    }
    const { succeeded } = await kv.txn({
      compare: [{ key: ticket, target: 'Create', result: 'Equal', create_revision: header.revision }],
      success: [
        { request_put: { key: recordOf(key), value: valueOf(counter + 1) } },
        { request_delete_range: { key: ticket } },
      ],
    });
    if (!succeeded) throw new Error('etcd lost a lock');
  }

  return {
    create: (node, key) => clients[node].kv.put({ key: recordOf(key), value: valueOf(0) }),
    cycle(node, key, lane) {
      const ticket = Buffer.from(`l${key}/${lane}`);
      return cycle(node, key, ticket).catch(async (error: unknown) => {
        await clients[node].kv.deleteRange({ key: ticket });
        throw error;
      });
    },
    read,
    close() {
      for (const lease of leases) lease.release();
      for (const client of clients) client.close();
    },
  };
}
