import { Counter, Gauge, type Metric, Registry } from 'prom-client';
import { type Totals, WAIT_BUCKETS_PER_DOUBLING, waitBoundUs } from '../../api/observations.js';
import type { ClusterStatus } from '../../api/types.js';

/** The buckets go from 16 µs in steps of four times. */
const BUCKET_STEP = 2 * WAIT_BUCKETS_PER_DOUBLING;
const FIRST_BUCKET = 2 * BUCKET_STEP;
const STATES = ['ok', 'joining', 'leaving', 'disconnected', 'unhealthy', 'disabled', 'stopped', 'banned'];

/** The library's own histogram takes one observation at a time, and these were counted in other threads. */
function waitHistogram({ waits, waitSumUs }: Totals): Metric {
  const name = 'mainz_lock_wait_seconds';
  const values: object[] = [];
  let count = 0;
  for (const [bucket, inBucket] of waits.entries()) {
    count += inBucket;
    const isLast = bucket === waits.length - 1;
    if (!isLast && (bucket < FIRST_BUCKET || bucket % BUCKET_STEP !== 0)) continue;
    values.push({
      metricName: `${name}_bucket`,
      labels: { le: isLast ? '+Inf' : waitBoundUs(bucket) / 1e6 },
      value: count,
    });
  }
  values.push({ metricName: `${name}_sum`, value: waitSumUs / 1e6 }, { metricName: `${name}_count`, value: count });
  const help = 'Waits for locks that could not be taken at once.';
  return { name, get: () => ({ name, help, type: 'histogram', values }) } as unknown as Metric;
}

/** In Prometheus's text format. */
export async function formatMetrics(status: ClusterStatus, totals: Totals): Promise<{ type: string; text: string }> {
  const registry = new Registry();
  const registers = [registry];
  const gauge = (name: string, help: string, value: number | boolean): void =>
    new Gauge({ name: `mainz_${name}`, help, registers }).set(Number(value));
  const counter = (name: string, help: string, value: number): void =>
    new Counter({ name: `mainz_${name}_total`, help, registers }).inc(value);
  const { local, self } = status;
  gauge('serving', 'Whether this node holds a lease, and so grants locks.', status.serving);
  gauge('ready', 'Whether this node serves and has caught up.', status.ready);
  gauge('leader', 'Whether this node leads.', self === status.leader);
  gauge('recovering', 'Whether a recovery is under way.', status.recovering);
  gauge('generation', 'The last generation that this node knows.', status.generation);
  gauge('entries', 'Records, stale copies and directory entries.', local.entries);
  gauge('memory_used_bytes', 'What the tables hold.', local.memoryUsedBytes);
  gauge('memory_limit_bytes', 'What the tables may hold.', local.memoryLimitBytes);
  gauge('resident_bytes', "The process's resident memory.", process.memoryUsage.rss());
  const own = status.nodes.find(({ id }) => id === self);
  gauge('replicated_records', 'Records of replicated databases that this node owns.', own?.replicatedRecords ?? 0);
  gauge('records_without_backup', 'Those that have fewer backups than they should.', own?.recordsWithoutBackup ?? 0);
  gauge(
    'records_awaiting_backup',
    'Those that could have more with the active nodes.',
    own?.recordsAwaitingBackup ?? 0,
  );
  gauge('backing_up', 'Whether backups may still have to be made.', own?.backingUp ?? false);
  gauge(
    'addresses_held',
    'Public addresses on this node.',
    status.addresses.filter(({ node, state }) => node === self && state === 'held').length,
  );
  gauge(
    'addresses_unheld',
    'Public addresses that no node serves.',
    status.addresses.filter(({ state }) => state !== 'held').length,
  );
  if (status.certificateExpiresAtMs !== null) {
    const help = "When the gateway's certificate expires.";
    gauge('certificate_expiry_timestamp_seconds', help, status.certificateExpiresAtMs / 1000);
  }
  if (status.storage !== null) {
    gauge('disk_free_bytes', "The room that is left on the data directory's file system.", status.storage.freeBytes);
    const help = "The size of each persistent database's file.";
    const sizes = new Gauge({ name: 'mainz_database_size_bytes', help, labelNames: ['database'], registers });
    for (const { name, sizeBytes } of status.storage.databases) sizes.set({ database: name }, sizeBytes);
  }
  const nodes = new Gauge({ name: 'mainz_nodes', help: 'Nodes in each state.', labelNames: ['state'], registers });
  for (const state of STATES) nodes.set({ state }, status.nodes.filter((node) => node.state === state).length);
  counter('locks', 'Locks granted.', totals.locks);
  counter('reads', 'Reads without a lock.', totals.reads);
  counter('stores', 'Stores and deletions asked for.', totals.stores);
  counter('calls', 'Calls of record functions, messages and other operations.', totals.calls);
  counter('migrations_in', 'Records that came here.', local.migrationsIn);
  counter('migrations_out', 'Records that left.', local.migrationsOut);
  counter('delegations', 'Read-only copies given out.', local.delegations);
  counter('revocations', "Times that a record's copies were called in.", local.revocations);
  counter('frames_sent', 'Messages of the record protocol to other nodes.', local.framesSent);
  counter('recoveries', 'Recoveries finished.', totals.recoveries);
  counter('exclusions', 'Nodes that went without handing their records over.', totals.exclusions);
  registry.registerMetric(waitHistogram(totals));
  return { type: registry.contentType, text: await registry.metrics() };
}
