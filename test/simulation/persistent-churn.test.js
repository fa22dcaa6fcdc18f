import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Operation, packFields, textField, unpackFields } from '../../dist/api/operations.js';
import { testSeed } from '../support/environment.js';
import { Ledger } from './ledger.js';
import { Simulation } from './simulation.js';

const SEEDS = Number(process.env.SEEDS ?? 30);
const NOTHING = new Uint8Array();
const EXPECTED = new Set(['UNAVAILABLE', 'FULL', 'CONDITION_FAILED']);

/** Stores, deletes and restores on many keys. The simulated disks check that equal stamps have equal content. */
async function scribble({ session }, random) {
  const name = random.pick(['one', 'two']);
  const perform = (operation, value) => session.perform([3, 3], name, operation, NOTHING, value, {});
  const [sequence] = unpackFields(await perform(Operation.persistentRead, NOTHING));
  const change = (mayDelete) => [
    textField(`key ${random.below(12)}`),
    mayDelete && random.chance(0.3) ? undefined : textField(random.below(1e9)),
  ];
  const commit = (changes, ...step) =>
    perform(
      Operation.persistentCommit,
      packFields([sequence, packFields(changes), ...step.map((each) => textField(JSON.stringify(each)))]),
    );
  if (random.chance(0.95)) return commit([...change(true), ...(random.chance(0.3) ? change(true) : [])]);
  const id = String(random.below(1e9));
  for (const index of [0, 1]) await commit(change(false), { step: 'part', id, index });
  return commit([], { step: 'swap', id, index: 2 });
}

const FAULTS = [
  (sim, run) => run.end(),
  (sim, run) => run.end(),
  (sim, run) => run.coordinator.post(() => run.membership.leave()),
  (sim, run) => sim.isolate(run.name),
  (sim) => sim.mend(),
  (sim, run) => {
    sim.administer(run.name, { action: 'recover' });
  },
  (sim, run) => {
    sim.administer(run.name, { action: 'recover' });
  },
  (sim, { machine }) => {
    machine.isDiskFull = !machine.isDiskFull;
  },
  (sim, { machine }) => {
    machine.diskDelayMs = sim.random.pick([0, 10, 60]);
  },
];

async function churn(seed) {
  const nodeCount = seed % 4 === 0 ? 5 : 3;
  const lock = seed % 7 === 0 ? { delayMs: 100, keepsGeneration: true } : undefined;
  const sim = await new Simulation(seed, { nodeCount, lock, verbose: process.env.TRACE !== undefined }).startAll();
  const { random, machines } = sim;
  const ledger = new Ledger();
  const busy = new WeakSet();
  let isOver = false;
  const work = async (client) => {
    while (!isOver) {
      await (random.chance(0.4) ? ledger.append(client) : scribble(client, random)).catch((error) => {
        if (!EXPECTED.has(error.code)) throw error;
      });
      await client.application.sleep(random.between(0, random.chance(0.7) ? 10 : 200));
    }
  };
  const startAll = (chance) => {
    for (const { name, run } of machines.values()) if (run === undefined && random.chance(chance)) sim.start(name);
  };
  for (let round = 0; round < 14; round++) {
    for (const run of sim.liveRuns().filter((each) => !busy.has(each))) {
      busy.add(run);
      sim.spawn(() => work(sim.client(run.name)));
    }
    await sim.runFor(random.between(0, random.chance(0.5) ? 60 : 1500));
    startAll(0.4);
    if (sim.liveRuns().length > 0) random.pick(FAULTS)(sim, random.pick(sim.liveRuns()));
  }

  // The last fault may still be on its way to the coordinator, and the cluster would look whole before it.
  await sim.runFor(10);
  sim.mend();
  for (const machine of machines.values()) Object.assign(machine, { isDiskFull: false, diskDelayMs: 0 });
  const isWhole = () =>
    sim.isSettled([...machines.keys()]) &&
    sim
      .liveRuns()
      .every(({ shards, membership }) => shards[0].core.services.replica.isReady && !membership.handover.wantsToLeave);
  for (let round = 0; !isWhole(); round++) {
    assert.ok(round < 100, 'the nodes do not catch up under load');
    startAll(1);
    await sim.runFor(200);
  }
  isOver = true;
  await sim.runFor(2000);
  for (const name of machines.keys()) await sim.finish(ledger.append(sim.client(name)));
  const stampsOf = ({ copies }) => ['ledger', 'one', 'two'].map((name) => copies.stamps.get(name)?.sequence ?? 0);
  for (const machine of machines.values()) {
    assert.deepEqual(stampsOf(machine), stampsOf(machines.get('n0')));
    assert.deepEqual(machine.copies.setAside, [], 'no disk was lost, so no acknowledged commit can be');
  }
}

test('copies stay equal and whole while nodes fall behind and catch up under load', async (t) => {
  const first = testSeed(t);
  for (let seed = first; seed < first + SEEDS; seed++) {
    await churn(seed).catch((cause) => {
      throw new Error(`SEED=${seed} SEEDS=1 TRACE=1 replays it: ${cause.message}`, { cause });
    });
    await new Promise(setImmediate);
  }
});
