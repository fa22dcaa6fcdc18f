import { once } from 'node:events';
import { MessageChannel, Worker } from 'node:worker_threads';
import { BATCH } from './cases.js';
import { createLane, type Wiring } from './transports.js';

/** The receiver answers the last message of each batch, and the sender keeps a number of batches under way. */
export interface Pattern {
  batch: number;
  batchesInFlight: number;
}

export const PATTERNS: Record<string, Pattern> = {
  stream: { batch: BATCH, batchesInFlight: 16 },
  'round trip': { batch: 1, batchesInFlight: 1 },
};

export interface Exchange extends Pattern {
  transport: string;
  sampleCount: number;
  sampleMs: number;
}

export interface ExchangeEnd extends Exchange, Wiring {
  isSender: boolean;
}

/** Returns samples of the nanoseconds for each message. Both threads are new, so no case shapes another's code. */
export async function exchange(job: Exchange): Promise<number[]> {
  const [there, back] = [createLane(), createLane()];
  const { port1, port2 } = new MessageChannel();
  const ends: ExchangeEnd[] = [
    { ...job, isSender: true, outbound: there, inbound: back, port: port1 },
    { ...job, isSender: false, outbound: back, inbound: there, port: port2 },
  ];
  const entry = new URL('./exchange-main.js', import.meta.url);
  const threads = ends.map((end) => new Worker(entry, { workerData: end, transferList: [end.port] }));
  try {
    const [samples] = await Promise.race(threads.map((thread) => once(thread, 'message')));
    return samples as number[];
  } finally {
    await Promise.all(threads.map((thread) => thread.terminate()));
  }
}
