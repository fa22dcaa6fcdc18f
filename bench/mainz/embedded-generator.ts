// Runs on piscina, in a node's process. It does with a cursor what ctdb-load.c does with libtdb.
import type { MessagePort } from 'node:worker_threads';
import type { Cursor, EmbeddedDatabase } from '../../api/embedded-types.js';
import type { LockedRecord } from '../../api/types.js';
import { connectThread } from '../../index.js';
import { visitEach } from '../lanes.js';
import { Latencies } from '../latency.js';
import { type Encoded, type Job, type JobResult, type Records, VALUE_BYTES } from '../systems.js';
import { nowUs } from '../time.js';
import { counterOf, incremented, INODE_OFFSET, keyOf } from './counters.js';

const CYCLES_PER_CLOCK_READ = 256;
const FILL_IN_FLIGHT = 256;

export type EmbeddedJob = Job | (Records & { mode: 'fill' });
export type EmbeddedResult = Omit<Encoded<JobResult>, 'migrations'>;

class Generator {
  readonly waits = new Latencies();
  operations = 0;
  sum = 0;
  startedUs = nowUs();
  endedUs: number | undefined;
  readonly #cursor: Cursor;
  readonly #key = keyOf(0);
  readonly #inode = new DataView(this.#key.buffer, this.#key.byteOffset + INODE_OFFSET);
  readonly #value = new Uint8Array(VALUE_BYTES);
  readonly #counter = new DataView(this.#value.buffer);

  constructor(
    private readonly database: EmbeddedDatabase,
    private readonly keys: number,
  ) {
    this.#cursor = database.cursor();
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
    const until = this.operations + rounds * this.keys;
    while (!this.#addOwned(until)) {
      const record = await this.#waitFor(this.#key);
      await record.storeUnlock(incremented(record.value));
      this.operations++;
    }
  }

  /** False if it stopped early, at a record that the cursor could not lock. */
  #addOwned(until: number): boolean {
    const cursor = this.#cursor;
    let done = this.operations;
    for (let index = done % this.keys; done < until; done++) {
      this.#inode.setUint32(0, index, true);
      if (!cursor.tryLock(this.#key)) break;
      const counter = cursor.read(this.#value) < 0 ? 0 : this.#counter.getUint32(0, true);
      this.#counter.setUint32(0, counter + 1, true);
      cursor.storeUnlock(this.#value);
      if (++index === this.keys) index = 0;
    }
    this.operations = done;
    return done === until;
  }

  async #spin(durationMs: number): Promise<void> {
    const endsAtMs = performance.now() + durationMs;
    do await this.#add(CYCLES_PER_CLOCK_READ);
    while (performance.now() < endsAtMs);
  }

  /** Like the peer's generator, it has one key to write into, and keeps its waits in an array until the end. */
  async #pull(inFlight: number): Promise<void> {
    const waitsMs = new Float64Array(this.keys).fill(0);
    const lane = async (): Promise<void> => {
      while (this.operations < this.keys) {
        const index = this.operations++;
        this.#inode.setUint32(0, index, true);
        const askedMs = performance.now();
        const record = await this.database.fetchLocked(this.#key);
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
    for (; this.operations < this.keys; this.operations++) {
      this.#inode.setUint32(0, this.operations, true);
      const record = await this.database.fetchLocked(this.#key);
      this.sum += counterOf(record.value);
      await record.unlock();
    }
  }

  #fill(): Promise<void> {
    return visitEach(this.keys, FILL_IN_FLIGHT, async (index) => {
      const record = await this.database.fetchLocked(keyOf(index));
      await record.storeUnlock(incremented(record.value));
    });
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
