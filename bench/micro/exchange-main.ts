// One of the two threads of an exchange.
import { parentPort, workerData } from 'node:worker_threads';
import { checkCount } from '../workloads/workload.js';
import type { ExchangeEnd } from './exchange.js';
import { TRANSPORTS } from './transports.js';

const ANSWERS_PER_CLOCK_READ = 16;
const WARM_UP_SAMPLES = 3;

const end = workerData as ExchangeEnd;
const { batch, batchesInFlight, sampleCount, sampleMs } = end;
const samples: number[] = [];
let received = 0;
let sent = 0;
let answers = 0;
let sampleStartMs = 0;

function onMessage(number: number): void {
  checkCount('the number of a message', number, received++);
  if (received % batch === 0) send(number, 1);
}

function onAnswer(number: number): void {
  received += batch;
  checkCount('the number of an answer', number, received - 1);
  if (++answers % ANSWERS_PER_CLOCK_READ === 0) takeSample();
  if (samples.length < WARM_UP_SAMPLES + sampleCount) sendBatch();
}

function takeSample(): void {
  const nowMs = performance.now();
  if (nowMs - sampleStartMs < sampleMs) return;
  samples.push(((nowMs - sampleStartMs) * 1e6) / (answers * batch));
  sampleStartMs = nowMs;
  answers = 0;
  if (samples.length === WARM_UP_SAMPLES + sampleCount) parentPort?.postMessage(samples.slice(WARM_UP_SAMPLES));
}

function sendBatch(): void {
  send(sent, batch);
  sent += batch;
}

const send = TRANSPORTS[end.transport](end, end.isSender ? onAnswer : onMessage);
// A wait on a doorbell does not keep a thread alive.
parentPort?.on('message', () => {});
if (end.isSender) for (let i = 0; i < batchesInFlight; i++) sendBatch();
