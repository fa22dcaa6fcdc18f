// The real shards and membership, on the simulator's network, which here changes what they send to each other.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Operation } from '../../dist/api/operations.js';
import { HoldFlag, TRUST_WAIT_MS } from '../../dist/api/replication.js';
import { messageSchema } from '../../dist/engine/cluster/messages.js';
import { MalformedFrameError, Memory, Slice } from '../../dist/engine/wire/frame.js';
import { FrameReader } from '../../dist/engine/wire/frame-reader.js';
import { FrameBuffer } from '../../dist/engine/wire/frame-writer.js';
import { digestOfName } from '../../dist/engine/store/key.js';
import { holdArgument } from '../../dist/net/client/client-hold.js';
import { Checker } from '../simulation/checker.js';
import { Simulation } from '../simulation/simulation.js';
import { Workload } from '../simulation/workload.js';
import { fuzz } from './fuzz.js';

const REPLICATED = digestOfName('mainz:replicated:fuzzed');
/** From `Peer.hold` to `Peer.holdWritten`: the frames of every hold. */
const REPLICATED_TYPES = [33, 34, 35, 36, 37];

/** A member that lies can break any promise about records, so none is checked. */
class NoChecks extends Checker {
  checkTables = () => {
    this.isDue = false;
  };
  onLoss() {}
  watchApplication() {}
  watchShard() {}
  onGrant = () => ({});
  write = (_application, _model, _value, _holder, action) => action();
  call = (_model, _value, action) => action();
  read = (_model, action) => action();
  traversal = (action) => action();

  onCommit(view) {
    if (!(view.generation <= this.latestView?.generation)) this.latestView = view;
  }
}

async function startCluster(seed) {
  const sim = new Simulation(seed);
  sim.checker = new NoChecks(sim);
  sim.hasWrongFrames = true;
  await sim.startAll();
  const startClient = sim.client.bind(sim);
  // With `listening` set, a client does not check the order of messages.
  sim.client = (name) => Object.assign(startClient(name), { listening: Promise.resolve() });
  const fail = sim.spawn.bind(sim);
  // The workload's own checks fail too, but a shard's failure must count.
  sim.spawn = (task) => fail(() => task().catch(() => {}));
  for (const shard of sim.liveRuns().flatMap(({ shards }) => shards)) {
    shard.diskFailed = (error) => fail(() => Promise.reject(error));
    shard.wantGeneration = (generation, reason) =>
      shard.run.coordinator.post(() => shard.run.membership.complain(generation, reason));
  }
  return sim;
}

/** What a gateway asks of its session for a client's hold, and what an embedded caller does beside it. */
function useReplicated(sim, mutator, applications) {
  const key = Buffer.from(mutator.pick(['a', 'b', 'c']));
  const token = Buffer.from(Int32Array.from({ length: 4 }, () => mutator.below(1 << 30)).buffer);
  const value = Buffer.alloc(mutator.pick([0, 8, 400]));
  const session = () => mutator.pick(applications).session;
  const perform = (operation, ...parts) =>
    session().perform(REPLICATED, '', operation, key, holdArgument(token, ...parts), {});
  sim.spawn(async () => {
    if (mutator.chance(0.2)) return session().fetch(REPLICATED, key, {});
    if (mutator.chance(0.3)) return session().put(REPLICATED, key, mutator.chance(0.3) ? undefined : value, {});
    await perform(Operation.holdLock, 200, 0);
    await perform(Operation.holdWrite, 1, HoldFlag.payload, value);
    if (mutator.chance(0.2)) return session().orphanHolds(token.readInt32LE());
    return perform(Operation.holdWrite, 2, HoldFlag.unlock | mutator.pick([0, HoldFlag.deletes, HoldFlag.triggers]));
  });
}

async function keepBusy(sim, mutator, replicates) {
  const applications = replicates ? sim.liveRuns().map((run) => run.startApplication()) : [];
  const workload = new Workload(sim, mutator.chance(0.4));
  for (let step = 0; step < 25; step++) {
    workload.burst();
    for (let i = 0; i < applications.length; i++) useReplicated(sim, mutator, applications);
    if (mutator.chance(0.08)) void sim.administer('n1', { action: 'recover' });
    await sim.runFor(mutator.chance(0.8) ? 3 : 150);
  }
}

/** The bytes of a frame with one thing wrong. Most keep their framing, in order to get past the reader. */
function mutateFrame(mutator, valid) {
  const frame = valid.clone();
  const part = mutator.pick(['type', 'flags', 'node', 'a', 'b', 'c', 'key', 'value', 'value', 'value', 'all']);
  if (part === 'type') frame.type = mutator.chance(0.6) ? mutator.below(46) : 64 + mutator.below(48);
  else if (part === 'flags' || part === 'node') frame[part] = mutator.below(8);
  else if (part === 'key') frame.key = Slice.of(mutator.bytes(frame.key.view()));
  else if (part === 'value')
    frame.value = mutator.chance(0.1) ? new Slice() : Slice.of(mutator.value(frame.value.toBytes()));
  else if (part !== 'all') frame[part] = mutator.inPlace(Buffer.from(Int32Array.of(frame[part]).buffer)).readInt32LE();
  const buffer = new FrameBuffer();
  for (let copies = mutator.chance(0.1) ? 2 : 1; copies > 0; copies--) buffer.writeFrame(frame);
  return part === 'all' ? mutator.bytes(buffer.view()) : mutator.note(Buffer.from(buffer.view()));
}

function feedInFragments(mutator, bytes, onFrame) {
  const reader = new FrameReader(onFrame);
  const memory = Memory.ofWords(bytes.length + 1);
  for (let at = 0, end; at < bytes.length; at = end) {
    end = at + 1 + mutator.below(bytes.length);
    reader.feed(memory, 0, bytes.copy(memory.bytes, 0, at, end));
  }
}

test('a wrong frame breaks at most its link, and the cluster recovers', async (t) => {
  const changedTypes = new Set();
  await fuzz(t, { count: 50, fraction: 0.5 }, async (mutator, seed) => {
    const sim = await startCluster(seed);
    const replicates = seed % 2 === 0;
    if (replicates) await sim.runFor(TRUST_WAIT_MS);
    let rate = mutator.pick([0.01, 0.05]);
    for (const { core, run, index } of sim.liveRuns().flatMap(({ shards }) => shards)) {
      const receive = core.records.receive.bind(core.records);
      const broken = new WeakSet();
      core.records.receive = (frame, from) => {
        const { loopback, generation } = core.records.context.routes;
        if (from === loopback) return receive(frame, from);
        if (broken.has(from)) return;
        try {
          if (!mutator.chance(frame.value.length > 0 ? 4 * rate : rate)) return receive(frame, from);
          changedTypes.add(frame.type);
          feedInFragments(mutator, mutateFrame(mutator, frame), (changed) => receive(changed, from));
        } catch (error) {
          if (!(error instanceof MalformedFrameError)) throw error;
          broken.add(from);
          sim.trace(run, `breaks a link of shard ${index} over ${error.message}`);
          run.coordinator.post(() => run.membership.complain(generation, error.message, from.node));
        }
      };
    }
    await keepBusy(sim, mutator, replicates);
    rate = 0;
    // A frame that was changed into another valid one has left its asker waiting.
    void sim.administer('n1', { action: 'recover' });
    await sim.runFor(500);
    const isReady = (run) => run.isServing && run.membership.progress.finished;
    await sim.runUntil('a node to serve', () => sim.liveRuns().some(isReady), 400_000);
    const client = sim.client(sim.liveRuns().find(isReady).name);
    await sim.finish(client.put('fresh', undefined), 400_000);
  });
  for (const type of REPLICATED_TYPES) assert.ok(changedTypes.has(type), `no frame of type ${type} was changed`);
});

test('a wrong control message is refused or borne', (t) =>
  fuzz(t, { count: 25, fraction: 0.5 }, async (mutator, seed) => {
    const sim = await startCluster(seed);
    // A well-formed view may tell a node that it has been removed, or name runs that the simulator cannot link to.
    sim.onFailure = (run, error) => {
      assert.equal(error.name, 'MainzError');
      sim.scheduler.after(0, () => run.end());
    };
    const { network } = sim;
    const [send, openPipe] = [network.sendControl.bind(network), network.openPipe.bind(network)];
    const find = sim.runs.get.bind(sim.runs);
    sim.runs.get = (incarnation) => find(incarnation) ?? { shards: [] };
    network.openPipe = (source, link, target) => Object.assign(openPipe(source, link, target), { isBroken: true });
    let acceptedCount = 0;
    network.sendControl = (from, name, message) => {
      if (!mutator.chance('view' in message ? 0.3 : 0.1)) return send(from, name, message);
      const changed = messageSchema.safeParse(JSON.parse(JSON.stringify(mutator.json(message))));
      if (changed.success) {
        acceptedCount++;
        send(from, name, changed.data);
      }
    };
    for (let step = 0; step < 8; step++) {
      const run = mutator.pick(sim.liveRuns());
      const action = mutator.pick(['recover', 'stop', 'continue', 'disable']);
      if (run !== undefined) void sim.administer(run.name, { action, ...(action !== 'recover' && { node: 'n2' }) });
      await sim.runFor(300);
    }
    assert.ok(acceptedCount > 0, 'no changed message gets past the schema');
  }));
