// Runs on piscina. It does with etcd what client-generator.ts does with mainz, for the rows that count in records. There
// is one space of keys, so each `fill` replaces the database before it.
import { Etcd3 } from 'etcd3';
import type { Server } from '../generator-pool.js';
import { runCycles } from '../lanes.js';
import type { Driver } from '../load/driver.js';
import { total } from '../statistics.js';
import { type Encoded, type Records, type ServiceJob, type ServiceLoad, VALUE_BYTES } from '../systems.js';
import { counterIn, valueOf } from '../text-records.js';
import { open, RECORD_PREFIX, recordOf } from './etcd-driver.js';

/** etcd's default limit. */
const OPERATIONS_PER_TRANSACTION = 128;

let opening: Promise<Driver> | undefined;
let untimed: Etcd3 | undefined;

function untimedClient({ urls }: Server): Etcd3 {
  untimed ??= new Etcd3({ hosts: urls[0] });
  return untimed;
}

export async function fill(records: Records & Server): Promise<void> {
  const value = Buffer.from(valueOf(1));
  const puts = Array.from({ length: records.keys }, (_, index) => ({ request_put: { key: recordOf(index), value } }));
  while (puts.length > 0) await untimedClient(records).kv.txn({ success: puts.splice(0, OPERATIONS_PER_TRANSACTION) });
}

export async function cycle(job: ServiceJob & Server): Promise<Encoded<ServiceLoad>> {
  opening ??= open({ addresses: job.urls, valueBytes: VALUE_BYTES });
  const driver = await opening;
  // No two cycles use one key at once, so one ticket for each key is enough.
  return runCycles(job, async (index) => {
    await driver.cycle(Math.floor(Math.random() * job.urls.length), index, 0);
  });
}

export async function sum(records: Records & Server): Promise<number> {
  const values = await untimedClient(records).getAll().prefix(RECORD_PREFIX).strings();
  return total(Object.values(values).map(counterIn));
}
