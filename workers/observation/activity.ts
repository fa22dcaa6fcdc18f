import { type Sample, type Totals, waitBoundUs } from '../../api/observations.js';
import { nameOf } from '../../api/operations.js';
import { Count, COUNTS, type Meter } from './meter.js';

const SAMPLES_KEPT = 600;
const HOT_SECONDS = 5;
/** A key that few samples of a busy thread have hit may be as cold as any other. */
const SIGHTINGS_MIN = 3;

type Sightings = Map<string, { count: number; weight: number }>;

function see(sightings: Sightings, key: string, count: number, weight: number): void {
  const known = sightings.get(key);
  sightings.set(key, { count: count + (known?.count ?? 0), weight: weight + (known?.weight ?? 0) });
}

function percentileUs(waits: Float64Array, fraction: number): number | null {
  let left = Math.ceil(waits.reduce((sum, count) => sum + count) * fraction);
  if (left === 0) return null;
  const bucket = waits.findIndex((count) => {
    left -= count;
    return left <= 0;
  });
  return Math.round(waitBoundUs(bucket));
}

/** Adds the sessions' meters up, once a second. */
export class Activity {
  readonly samples: Sample[] = [];
  private readonly meters = new Set<Meter>();
  /** Of the sessions that have ended. */
  private readonly ended = new Float64Array(COUNTS);
  private last = { counts: new Float64Array(COUNTS), migrations: 0, atMs: performance.now() };
  private sightings: Sightings = new Map();
  private readonly seconds: { sightings: Sightings; durationMs: number }[] = [];

  add(meter: Meter): void {
    this.meters.add(meter);
  }

  remove(meter: Meter): void {
    this.meters.delete(meter);
    this.collectKeys(meter);
    meter.totals().forEach((count, i) => {
      this.ended[i] += count;
    });
  }

  private counts(): Float64Array<ArrayBuffer> {
    const sum = this.ended.slice();
    for (const meter of this.meters)
      meter.totals().forEach((count, i) => {
        sum[i] += count;
      });
    return sum;
  }

  private collectKeys(meter: Meter): void {
    for (const { key, weight } of meter.takeSamples()) see(this.sightings, nameOf(key.view()), 1, weight);
  }

  tick(migrations: number): void {
    const durationMs = performance.now() - this.last.atMs;
    if (durationMs < 1000) return;
    const counts = this.counts();
    const added = counts.map((count, i) => count - this.last.counts[i]);
    const perSecond = (count: number): number => Math.round((count * 10_000) / durationMs) / 10;
    const waits = added.subarray(Count.waits);
    this.samples.push({
      atMs: Date.now(),
      locksPerSecond: perSecond(added[Count.locks]),
      readsPerSecond: perSecond(added[Count.reads]),
      storesPerSecond: perSecond(added[Count.stores]),
      migrationsPerSecond: perSecond(migrations - this.last.migrations),
      waitP50Us: percentileUs(waits, 0.5),
      waitP99Us: percentileUs(waits, 0.99),
      waitP999Us: percentileUs(waits, 0.999),
    });
    if (this.samples.length > SAMPLES_KEPT) this.samples.shift();
    this.last = { counts, migrations, atMs: this.last.atMs + durationMs };
    for (const meter of this.meters) this.collectKeys(meter);
    if (this.seconds.push({ sightings: this.sightings, durationMs }) > HOT_SECONDS) this.seconds.shift();
    this.sightings = new Map();
  }

  totals(): Omit<Totals, 'recoveries' | 'exclusions'> {
    const counts = this.counts();
    const [locks, reads, stores, calls] = [Count.locks, Count.reads, Count.stores, Count.calls].map((i) => counts[i]);
    return {
      locks,
      reads,
      stores,
      calls,
      waitSumUs: counts[Count.waitSumUs],
      waits: [...counts.subarray(Count.waits)],
    };
  }

  /** Hottest first. */
  hotKeys(): { fullKey: string; perSecond: number }[] {
    const all: Sightings = new Map();
    for (const { sightings } of this.seconds)
      for (const [key, { count, weight }] of sightings) see(all, key, count, weight);
    const durationMs = this.seconds.reduce((sum, second) => sum + second.durationMs, 0);
    return [...all]
      .filter(([, { count, weight }]) => count >= SIGHTINGS_MIN || count === weight)
      .map(([fullKey, { weight }]) => ({ fullKey, perSecond: (weight * 1000) / durationMs }))
      .sort((a, b) => b.perSecond - a.perSecond);
  }
}
