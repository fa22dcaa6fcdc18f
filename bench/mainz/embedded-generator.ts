// Runs on piscina, in a node's process. It does with a cursor what ctdb-load.c does with libtdb.
import type { MessagePort } from 'node:worker_threads';
import type { Cursor, EmbeddedDatabase } from '../../api/embedded-types.js';
import type { LockedRecord } from '../../api/types.js';
import { connectThread } from '../../index.js';
import { visitEach } from '../lanes.js';
import { Latencies } from '../latency.js';
import { type Encoded, type Job, type JobResult, type Records, VALUE_BYTES } from '../systems.js';
import { nowUs } from '../time.js';
import { counterOf, keyOf } from './counters.js';

const CYCLES_PER_CLOCK_READ = 256;
const FILL_IN_FLIGHT = 256;

export type EmbeddedJob = Job | (Records & { mode: 'fill' });
export type EmbeddedResult = Omit<Encoded<JobResult>, 'migrations'>;

const knownKeys: Buffer[] = [];

/** A `Buffer` for each record, as a program would hold them. Later jobs find them made. */
function keysFor(count: number): readonly Buffer[] {
  while (knownKeys.length < count) knownKeys.push(Buffer.from(keyOf(knownKeys.length)));
  return knownKeys;
}

class Generator {
  readonly waits = new Latencies();
  operations = 0;
  sum = 0;
  startedUs: number;
  endedUs: number | undefined;
  readonly #cursor: Cursor;
  readonly #keys: readonly Buffer[];
  readonly #value = Buffer.alloc(VALUE_BYTES);

  constructor(
    private readonly database: EmbeddedDatabase,
    private readonly keyCount: number,
  ) {
    this.#cursor = database.cursor();
    this.#keys = keysFor(keyCount);
    this.startedUs = nowUs();
  }

  run(job: EmbeddedJob): Promise<void> {
    switch (job.mode) {
      case 'add':
        return this.#add(job.rounds);
      case 'spin':
        return this.#spin(job.durationMs);
      case 'pull':
        return this.#pull(job.inFlight);
      case 'sum':
        return this.#sum();
      case 'fill':
        return this.#fill();
    }
  }

  async #add(rounds: number): Promise<void> {
    const until = this.operations + rounds * this.keyCount;
    while (!this.#addOwned(until)) {
      await this.#storeRaised(await this.#waitFor(this.#keys[this.operations % this.keyCount]));
      this.operations++;
    }
  }

  /** False if it stopped early, at a record that the cursor could not lock. */
  #addOwned(until: number): boolean {
    const cursor = this.#cursor;
    const keys = this.#keys;
    const value = this.#value;
    let done = this.operations;
    for (let index = done % this.keyCount; done < until; done++) {
      if (!cursor.tryLock(keys[index])) break;
      value.writeUInt32LE(cursor.read(value) < 0 ? 1 : value.readUInt32LE() + 1);
      cursor.storeUnlock(value);
      if (++index === this.keyCount) index = 0;
    }
    this.operations = done;
    return done === until;
  }

  async #spin(durationMs: number): Promise<void> {
    const endsAtMs = performance.now() + durationMs;
    do await this.#add(CYCLES_PER_CLOCK_READ);
    while (performance.now() < endsAtMs);
  }

  /** Like the peer's generator, it keeps its waits in an array until the end. */
  async #pull(inFlight: number): Promise<void> {
    const waitsMs = new Float64Array(this.keyCount).fill(0);
    const lane = async (): Promise<void> => {
      while (this.operations < this.keyCount) {
        const index = this.operations++;
        const askedMs = performance.now();
        const record = await this.database.fetchLocked(this.#keys[index]);
        waitsMs[index] = performance.now() - askedMs;
        await record.unlock();
      }
    };
    this.startedUs = nowUs();
    await Promise.all(Array.from({ length: inFlight }, lane));
    this.endedUs = nowUs();
    for (const waitMs of waitsMs) this.waits.recordUs(waitMs * 1000);
  }

  async #sum(): Promise<void> {
    for (; this.operations < this.keyCount; this.operations++) {
      const record = await this.database.fetchLocked(this.#keys[this.operations]);
      this.sum += counterOf(record.value);
      await record.unlock();
    }
  }

  #fill(): Promise<void> {
    return visitEach(this.keyCount, FILL_IN_FLIGHT, async (index) => {
      await this.#storeRaised(await this.database.fetchLocked(this.#keys[index]));
    });
  }

  #storeRaised(record: LockedRecord): Promise<unknown> {
    const value = record.value === undefined ? Buffer.alloc(VALUE_BYTES) : Buffer.from(record.value);
    value.writeUInt32LE(value.readUInt32LE() + 1);
    return record.storeUnlock(value);
  }

  async #waitFor(key: Uint8Array): Promise<LockedRecord> {
    const askedMs = performance.now();
    const record = await this.database.fetchLocked(key);
    this.waits.recordUs((performance.now() - askedMs) * 1000);
    return record;
  }
}

export default async function generate({
  port,
  job,
}: {
  port: MessagePort;
  job: EmbeddedJob;
}): Promise<EmbeddedResult> {
  const connection = await connectThread(port);
  try {
    const generator = new Generator(await connection.attach(job.database), job.keys);
    await generator.run(job);
    const { operations, startedUs, endedUs = nowUs(), sum, waits } = generator;
    return { operations, startedUs, endedUs, sum, waits: waits.encode() };
  } finally {
    await connection.close();
  }
}
