// The shipped membership and address agent, on a simulated network, clock and host. SEED=n SEEDS=1 replays one run.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { AddressAgent } from '../../dist/engine/addresses/agent.js';
import { Membership } from '../../dist/engine/cluster/membership.js';
import { testSeed } from '../support/environment.js';
import { Random, Scheduler } from '../simulation/scheduler.js';

const SEEDS = Number(process.env.SEEDS ?? 20);
const ADDRESSES = ['a', 'b', 'c', 'd', 'e'];
const FAULTS_MS = 30_000;

/** One run of a node. Its host is the worst that the agent allows: it removes nothing until it is told to. */
class Run {
  present = new Set();
  isAlive = true;
  frozenUntilMs = 0;

  constructor(world, machine) {
    Object.assign(this, { world, machine });
    this.self = { name: machine.name, incarnation: `run ${++world.runCount}` };
    const settings = {
      shards: 1,
      leaseMs: machine.leaseMs ?? 1000,
      protocolMinor: 0,
      durable: true,
      founding: true,
      founders: world.names,
    };
    const options = { ...this.self, ...settings, address: machine.name, remembered: machine.memory, joining: false };
    this.membership = new Membership(options, this);
    this.agent = new AddressAgent(this.membership, this);
    this.agent.configured = machine.listed.map((address) => ({ address, prefixLength: 24, interfaces: ['eth0'] }));
    this.agent.linksUp = new Set(['eth0']);
    this.agent.home = machine.home;
    const tick = () => {
      this.membership.tick();
      this.agent.step();
      this.after(50, tick);
    };
    this.after(0, tick);
  }

  after(delayMs, action) {
    this.world.scheduler.after(delayMs, () => {
      const frozenMs = this.frozenUntilMs - this.now();
      if (frozenMs > 0) this.after(frozenMs + 1e-6, action);
      else if (this.isAlive) action();
    });
  }

  now = () => this.world.scheduler.nowMs;
  wallClockMs = () => 0;
  random = () => this.world.random.next();
  remember = (memory, onSaved) => {
    this.machine.memory = memory;
    this.after(0, onSaved);
  };
  shardsRanAtMs = () => this.now();
  diskBusySinceMs = () => undefined;
  countRecords = () => 0;
  recordsSent = () => 0;
  withholdsLease = () => this.agent.hasLeftovers;
  onAddresses = (from, message) => this.agent.receive(from, message);
  wake = () => this.after(1, () => this.agent.step());
  fail = assert.ifError;
  setLease() {}
  loseLocks() {}
  discardRecords() {}
  emit() {}
  log() {}

  install({ generation }) {
    this.after(1, () => {
      this.membership.installed(generation);
      this.membership.recovered(generation);
      // Without waiting for the releases, which safety must not need.
      this.membership.handedOver(generation);
    });
  }

  send(name, message) {
    const { random, cuts, lossRate, machines } = this.world;
    const { run } = machines.find((machine) => machine.name === name);
    if (cuts.has(`${this.self.name} ${name}`) || random.chance(lossRate)) return;
    run.after(random.delayMs(lossRate > 0 ? 10 : 1), () => this.isAlive && run.membership.receive(this.self, message));
  }

  /** A script that fails may have had its effect. */
  script(effect, done) {
    const { random, failureRate } = this.world;
    const fails = random.chance(failureRate);
    const durationMs = random.between(0, random.chance(failureRate) ? 4000 : 40);
    const hasEffect = !fails || random.chance(0.5);
    const effectMs = random.between(0, durationMs);
    this.after(effectMs, () => {
      if (hasEffect) effect();
      this.after(durationMs - effectMs, () => done(fails ? { problem: 'it failed', isLapse: false } : undefined));
    });
  }

  take({ address }, _former, done) {
    this.world.takeCount++;
    this.script(() => this.present.add(address), done);
  }

  release({ address }, _force, done) {
    this.script(() => this.present.delete(address), done);
  }
}

class World {
  scheduler = new Scheduler();
  cuts = new Set();
  runCount = 0;
  takeCount = 0;
  lossRate = 0.05;
  failureRate = 0.15;

  constructor(seed) {
    const random = new Random(seed);
    this.random = random;
    this.seed = seed;
    this.names = ['n0', 'n1', 'n2', 'n3', 'n4'].slice(0, 3 + random.below(3));
    this.machines = this.names.map((name, i) => {
      const listed = i === 0 ? ADDRESSES : random.chance(0.15) ? [] : ADDRESSES.filter(() => random.chance(0.85));
      return { name, listed, home: random.chance(0.3) ? random.pick(listed) : undefined };
    });
    for (const machine of this.machines) machine.run = new Run(this, machine);
  }

  holdersOf(address) {
    return this.machines.filter(({ run }) => run.present.has(address) && run.membership.node.ownSeat.serving);
  }

  runFor(durationMs) {
    for (const endMs = this.scheduler.nowMs + durationMs; this.scheduler.step(endMs);) {
      const doubled = ADDRESSES.find((address) => this.holdersOf(address).length > 1);
      if (doubled !== undefined) assert.fail(`seed ${this.seed}: ${doubled} is on two nodes that hold a lease`);
    }
  }

  injectFault() {
    const { random, machines, cuts, names } = this;
    const machine = random.pick(machines);
    const { run, name } = machine;
    const administer = (action) => run.after(0, () => run.membership.administer({ action }, () => {}));
    random.pick([
      () => {
        run.isAlive = false;
        machine.run = new Run(this, machine);
      },
      () => {
        run.frozenUntilMs = run.now() + random.between(0, 3000);
      },
      () => names.forEach((other) => cuts.add(`${name} ${other}`).add(`${other} ${name}`)),
      () => cuts.add(`${name} ${random.pick(names)}`),
      () => cuts.clear(),
      () => cuts.clear(),
      () => {
        run.membership.unhealthy = random.chance(0.4) ? 'ill' : null;
      },
      () => run.agent.pin(random.pick(ADDRESSES), random.pick(machines).run.self.incarnation),
      () => run.agent.pin(random.pick(ADDRESSES), run.self.incarnation),
      () => administer(random.pick(['recover', 'stop', 'continue', 'continue', 'disable', 'enable', 'enable'])),
    ])();
  }

  heal() {
    Object.assign(this, { cuts: new Set(), lossRate: 0, failureRate: 0 });
    this.runFor(6000);
    for (const { run } of this.machines) {
      run.membership.unhealthy = null;
      for (const action of ['continue', 'enable']) run.membership.administer({ action }, () => {});
    }
    this.runFor(6000);
  }
}

test('no address is ever on two nodes that hold a lease, and each ends up on one', (t) => {
  const first = testSeed(t);
  let takeCount = 0;
  for (let seed = first; seed < first + SEEDS; seed++) {
    const world = new World(seed);
    while (world.scheduler.nowMs < FAULTS_MS) {
      world.runFor(world.random.between(0, world.random.chance(0.5) ? 60 : 1500));
      world.injectFault();
    }
    world.heal();
    const settledCount = world.takeCount;
    world.runFor(2000);
    assert.equal(world.takeCount, settledCount, `seed ${seed}: the addresses keep moving`);
    for (const address of ADDRESSES) assert.equal(world.holdersOf(address).length, 1, `seed ${seed}: ${address}`);
    takeCount += settledCount;
  }
  t.diagnostic(`${takeCount} takeovers in ${SEEDS} runs`);
});

/** A cluster without faults, in which the machines are as described. */
function calmWorld(describe) {
  const world = Object.assign(new World(1), { lossRate: 0, failureRate: 0 });
  for (const [i, machine] of world.machines.entries()) {
    machine.run.isAlive = false;
    Object.assign(machine, { listed: [], home: undefined }, describe(i));
    machine.run = new Run(world, machine);
  }
  return world;
}

test('a node that is granted shorter leases than it asks for holds addresses', () => {
  const world = calmWorld((i) => i === 0 && { listed: ['a'], leaseMs: 5000 });
  world.runFor(20_000);
  assert.deepEqual([world.holdersOf('a').length, world.takeCount], [1, 1]);
});

test('a node that cannot take an address, and is slow to release it, lets one that has failed once try again', () => {
  const world = calmWorld((i) => i < 2 && { listed: ['a'] });
  const [broken, sound] = world.machines.map(({ run }) => run);
  const fail = (run) => (_placement, _former, done) => run.after(1, () => done({ problem: 'no', isLapse: false }));
  broken.take = fail(broken);
  broken.release = (_placement, _force, done) => broken.after(1500, done);
  sound.take = (...parameters) => {
    delete sound.take;
    fail(sound)(...parameters);
  };
  world.runFor(20_000);
  assert.deepEqual(world.holdersOf('a'), [sound.machine]);
});
