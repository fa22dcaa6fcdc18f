import assert from 'node:assert/strict';
import { DEFAULT_LEASE_MS } from '../../../dist/net/protocol/frames.js';

const SILENCE_MS_MAX = 2000;
/** Invariant H5. */
const KILLED_HOLD_MS_MAX = 5000;
/** For clocks that differ in rate, and for the news to spread. */
const SLACK_MS = 500;

/** Each may cost the cluster a node's memory. It takes the story and the node's name. */
export const LOSSES = {
  kill(story, name) {
    story.sim.kill(name);
    story.restartLater(name);
  },
  cutPower(story, name) {
    story.sim.kill(name, true);
    story.disturb(SILENCE_MS_MAX);
    story.restartLater(name);
  },
  freeze(story, name) {
    const durationMs = story.sim.random.between(0, 3000);
    story.sim.pause(name, durationMs);
    story.disturb(durationMs);
  },
  /** Its clients are cut off with it, or not. */
  isolate(story, name) {
    const { sim } = story;
    const durationMs = sim.random.between(0, 3000);
    sim.isolate(name);
    if (sim.random.chance(0.5)) sim.machines.get(name).unreachableUntilMs = sim.scheduler.nowMs + durationMs;
    sim.scheduler.after(durationMs, () => sim.mend());
    story.disturb(durationMs);
  },
  leave(story, name) {
    story.sim.leave(name);
    story.restartLater(name);
  },
};

/** These cost no node's memory. Each takes the story and a live client. */
export const UPSETS = {
  breakLink({ sim }) {
    const pipe = sim.random.pick(sim.liveRuns().flatMap(({ shards }) => shards.flatMap(({ pipes }) => pipes)));
    sim.trace({ name: 'a link' }, 'breaks');
    if (pipe !== undefined) sim.network.breakLink(pipe);
  },
  recover({ sim }) {
    const run = sim.random.pick(sim.liveRuns());
    if (run !== undefined) void sim.administer(run.name, { action: 'recover' });
  },
  reset: (story, client) => reset(story, client, {}),
  resetAtClient(story, client) {
    reset(story, client, { tellsGateway: false });
    client.hasHalfOpenConnection = true;
  },
  resetAtGateway(story, client) {
    reset(story, client, { tellsClient: false });
    story.disturb(SILENCE_MS_MAX);
  },
  silence(story, client) {
    const durationMs = story.sim.random.between(0, SILENCE_MS_MAX);
    client.silence(durationMs);
    story.disturb(durationMs);
  },
  /** What the client sent arrives after it has sent it again on another connection. */
  stallConnections(story, client) {
    const { random, scheduler } = story.sim;
    const durationMs = random.between(1500, 3000);
    story.sim.trace(client, `has its connections stall for ${Math.round(durationMs)} ms`);
    for (const connection of client.connections) connection.silentUntilMs = scheduler.nowMs + durationMs;
    story.disturb(durationMs);
  },
  freezeClient(story, client) {
    const { random } = story.sim;
    const isLong = random.chance(0.1);
    client.freeze(isLong ? DEFAULT_LEASE_MS + 2 * SLACK_MS : random.between(0, random.chance(0.5) ? 6000 : 1000));
    // A wait that is granted later is a hold with a lease of its own, so only those of the moment count.
    const held = heldBy(client, story.records);
    const holds = held.map((record) => story.sim.history.ownerOf(record)?.hold);
    if (isLong) story.afterCalm(DEFAULT_LEASE_MS + SLACK_MS, () => expectEnded(story, client, held, holds));
  },
  killClient(story, client) {
    client.kill();
    story.workload.addClient();
    if (!client.hasHalfOpenConnection)
      story.afterCalm(KILLED_HOLD_MS_MAX, () => expectNoHolds(story, client, 'killed'));
  },
  closeClient(story, client) {
    const { sim, workload } = story;
    const staysCalm = story.calmFromNow();
    sim.spawn(async () => {
      await client.start(() => client.close());
      // A wait that is left on a half-open connection may have been granted unheard. That hold ends as a killed client's.
      if (staysCalm() && !client.hasHalfOpenConnection) expectNoHolds(story, client, 'closed');
    });
    workload.addClient();
  },
};

/** These go beyond every promise but that of one holder at a time. */
export const DISASTERS = {
  loseTooMany(story) {
    const { sim } = story;
    const { random, backupCount, names } = sim;
    const victims = story.pickNodes(backupCount + 1 + random.below(names.length - backupCount - 1));
    story.expectLossLogged(victims);
    silenceHolders(story);
    for (const name of victims) LOSSES[random.pick(['kill', 'cutPower'])](story, name);
  },
  loseAll(story) {
    silenceHolders(story);
    for (const { name } of story.sim.liveRuns()) LOSSES[story.sim.random.pick(['kill', 'cutPower'])](story, name);
  },
  /** The next loss does not wait for new backups. */
  loseAnother(story) {
    for (const name of story.pickNodes(1)) LOSSES[story.sim.random.pick(Object.keys(LOSSES))](story, name);
  },
  silenceLong(story) {
    const { random } = story.sim;
    const durationMs = random.between(SILENCE_MS_MAX, 7000);
    random.pick(story.workload.liveClients)?.silence(durationMs);
  },
};

function reset({ sim }, client, who) {
  sim.trace(client, `has its connections reset ${JSON.stringify(who)}`);
  // A gateway frees a volatile lock at once, since it takes the end of the connection for the client's doing.
  const { holders } = sim.history.record('volatile');
  for (const holder of holders) if (holder.user === client) holders.delete(holder);
  for (const connection of [...client.connections]) connection.reset(who);
}

/** A holder that hears nothing goes on trusting its lock, so only the cluster's own wait keeps a second one out. */
function silenceHolders({ sim: { random }, records, workload }) {
  for (const client of workload.liveClients)
    if (heldBy(client, records).length > 0 && random.chance(0.6)) client.silence(random.between(1000, 7000));
}

function heldBy(client, records) {
  return records.filter(({ holders }) => [...holders].some(({ user, isUnlocking }) => user === client && !isUnlocking));
}

function expectNoHolds({ records }, client, state) {
  for (const record of records)
    assert.ok(!client.hasHoldOn(record), `${record.name} is still held for ${client.name}, ${state} (invariant H5)`);
}

function expectEnded({ sim }, client, records, holds) {
  records.forEach((record, i) => {
    const hold = sim.history.ownerOf(record)?.hold;
    const isSame = hold !== undefined && holds[i]?.hasToken(hold.tokenWords(), 0);
    assert.ok(!isSame, `${record.name} is still held for ${client.name}, frozen (invariant H5)`);
  });
}
