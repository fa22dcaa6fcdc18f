// One node, in a `Child`.
import { setTimeout as sleep } from 'node:timers/promises';
import { generatorPool } from '../dist/bench/generator-pool.js';
import { counterOf, incremented, keysUpTo } from '../dist/bench/mainz/counters.js';
import { VALUE_BYTES } from '../dist/bench/systems.js';
import { startNode } from '../dist/index.js';

const FORMING_TIMEOUT_MS = 60_000;
const LANES = 64;
const OWN_KEYS_PER_LANE = 32;
const SHARED_KEYS = 4096;

let node;
let pool;

/** Returns the gateway's address, once every peer has joined. */
export async function start(options) {
  const signal = AbortSignal.timeout(FORMING_TIMEOUT_MS);
  node = await startNode({ ...options, signal });
  const isWhole = ({ serving, recovering, nodes }) =>
    serving && !recovering && nodes.filter(({ active }) => active).length === (options.peers?.length ?? 1);
  while (!isWhole(await node.status())) await sleep(20, undefined, { signal });
  return node.gatewayAddress;
}

export async function figures() {
  const { framesSent, migrationsIn } = (await node.status()).local;
  const { user, system } = process.cpuUsage();
  return { framesSent, migrationsIn, cpuUs: user + system };
}

/** Runs a job of `mainz bench`, on a thread of its own as there. Returns the number of operations. */
export async function run(job) {
  pool ??= generatorPool(new URL('../dist/bench/mainz/embedded-generator.js', import.meta.url));
  const port = node.threadPort();
  return (await pool.run({ port, job }, { transferList: [port] })).operations;
}

let keys;

/** The shared keys come first, then those of each lane of each node. */
function keysFor(nodeCount) {
  keys ??= keysUpTo(SHARED_KEYS + nodeCount * LANES * OWN_KEYS_PER_LANE);
  return keys;
}

/** Makes this node's own keys and its part of the shared ones, so that `mix` creates none. */
export async function create({ index, nodeCount }) {
  const database = await node.attach('mix');
  const isMine = (_, at) =>
    index === (at < SHARED_KEYS ? at % nodeCount : Math.floor((at - SHARED_KEYS) / (LANES * OWN_KEYS_PER_LANE)));
  const mine = keysFor(nodeCount).filter(isMine);
  await Promise.all(mine.map((key) => database.store(key, new Uint8Array(VALUE_BYTES))));
}

/** Cycles on keys that only this node uses, with probability `locality`, or else on keys that all nodes use. */
export async function mix({ index, nodeCount, locality, durationMs }) {
  const database = await node.attach('mix');
  const keys = keysFor(nodeCount);
  const endsAtMs = performance.now() + durationMs;
  let operations = 0;
  const lane = async (_, number) => {
    const firstOwn = SHARED_KEYS + (index * LANES + number) * OWN_KEYS_PER_LANE;
    do {
      const at = Math.random() < locality ? firstOwn + Math.random() * OWN_KEYS_PER_LANE : Math.random() * SHARED_KEYS;
      const record = await database.fetchLocked(keys[Math.floor(at)]);
      await record.storeUnlock(incremented(record.value));
      operations++;
    } while (performance.now() < endsAtMs);
  };
  await Promise.all(Array.from({ length: LANES }, lane));
  return operations;
}

/** Of the counters of every node's `mix`. */
export async function sum(nodeCount) {
  const database = await node.attach('mix');
  const values = await Promise.all(keysFor(nodeCount).map((key) => database.fetch(key)));
  return values.reduce((total, value) => total + counterOf(value), 0);
}
