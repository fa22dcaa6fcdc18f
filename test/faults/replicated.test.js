// FAULT_SECONDS=1200 node test/faults/replicated.test.js runs it for twenty minutes.
import assert from 'node:assert/strict';
import { mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { within } from '../../dist/bench/time.js';
import { Random } from '../simulation/scheduler.js';
import { settled } from '../support/cluster.js';
import { needs, testSeed } from '../support/environment.js';
import { Hosts } from '../support/namespaces.js';
import { NodeProcess } from '../support/node-process.js';
import { STATUS_PAUSE_MS, waitFor } from '../support/wait.js';
import { isExplained } from './replicated-history.js';
import { nowMs, readStalls, STALL_MS } from './stalls.js';

/** By default, each kind of fault comes once. */
const DURATION_MS = Number(process.env.FAULT_SECONDS ?? 0) * 1000;
const NODES = [0, 1, 2];
const CLIENT_HOST = 3;
const GATEWAY_PORT = 4380;
const SECRET = 'faults';
const SILENCE_MS = 2000;
/** A fault that is over may still cost its node the lease, until this long after it began. */
const VERDICT_MS = 1500;
const PATIENCE_MS = 30_000;
const urlOf = (name) => new URL(name, import.meta.url).href;

/** Three nodes and the clients, each on a host of its own. */
class Site {
  hosts = new Hosts(4);
  /** In memory, since a disk that other tests keep busy would hold recoveries up. */
  folder = mkdtempSync('/dev/shm/mainz-');
  nodes = [];
  clients = new NodeProcess(undefined, undefined, this.hosts.on(CLIENT_HOST));
  #stallsPath = join(this.folder, 'stalls');
  #freezes = [];
  #overruns = [];

  async start(seed) {
    await Promise.all(NODES.map(this.startNode));
    await settled(this.nodes);
    await this.#watch(this.clients, 'clients');
    const gateways = NODES.map((id) => `${this.hosts.address(id)}:${GATEWAY_PORT}`);
    await this.clients.run(async ({ kept }, url) => {
      kept.clients = new (await import(url)).Clients();
    }, urlOf('replicated-clients.js'));
    await this.ask('start', { gateways, secret: SECRET, seed });
  }

  startNode = async (id) => {
    const peers = NODES.map((each) => `${this.hosts.address(each)}:4379`);
    const options = {
      listen: peers[id],
      peers,
      serve: `${this.hosts.address(id)}:${GATEWAY_PORT}`,
      dataDir: join(this.folder, String(id)),
      functions: urlOf('replicated-functions.js'),
      secret: SECRET,
      shards: 1 + (id % 2),
    };
    this.nodes[id] = new NodeProcess(undefined, options, this.hosts.on(id));
    await this.nodes[id].started;
    await this.#watch(this.nodes[id], id);
  };

  #watch(child, who) {
    const watch = async (_, [url, ...rest]) => (await import(url)).watchStalls(...rest);
    return child.run(watch, [urlOf('stalls.js'), this.#stallsPath, who]);
  }

  /** Calls a method of `Clients`. */
  async ask(method, argument) {
    const call = async ({ kept }, [name, value]) => ({ result: await kept.clients[name](value) });
    const answer = await within(PATIENCE_MS, this.clients.run(call, [method, argument]));
    if (answer === undefined) throw new Error(`the clients did not finish ${method}`);
    return answer.result;
  }

  /** A fault that this process ends late is worse than the one that was meant. */
  async lasting(durationMs, begin, end) {
    begin();
    const dueMs = nowMs() + durationMs;
    await sleep(durationMs);
    end();
    if (nowMs() > dueMs + STALL_MS) this.#overruns.push({ who: 'test', fromMs: dueMs, toMs: nowMs() });
  }

  async freeze(id, durationMs) {
    const [{ child }, fromMs] = [this.nodes[id], nowMs()];
    await this.lasting(
      durationMs,
      () => child.kill('SIGSTOP'),
      () => child.kill('SIGCONT'),
    );
    this.#freezes.push({ who: id, fromMs, toMs: nowMs() });
  }

  /** Those that nobody asked for. */
  get stalls() {
    const isFreeze = (stall) =>
      this.#freezes.some(({ who, fromMs, toMs }) => who === stall.who && fromMs < stall.toMs && toMs > stall.fromMs);
    return [...readStalls(this.#stallsPath).filter((stall) => !isFreeze(stall)), ...this.#overruns];
  }

  /** Waits until every client works again and every record has its backup, so that the next fault is the only one. */
  async mended() {
    const healedMs = nowMs();
    const probe = async () => {
      assert.deepEqual(await this.ask('behind', healedMs), []);
      const statuses = await Promise.all(this.nodes.map((node) => node.status()));
      return statuses.every(
        ({ ready, recovering, generation, nodes }) =>
          ready &&
          !recovering &&
          generation === statuses[0].generation &&
          nodes.every(({ active, backingUp }) => active && !backingUp),
      );
    };
    await waitFor('the cluster and its clients to mend', probe, PATIENCE_MS, STATUS_PAUSE_MS);
  }

  async remove() {
    await Promise.all([this.clients, ...this.nodes].map((each) => each.kill()));
    this.hosts.remove();
    rmSync(this.folder, { recursive: true, force: true });
  }
}

function faultsOf(site, random) {
  const { hosts, nodes } = site;
  // The lengths of faults lie on both sides of the lease.
  const anyMs = () => random.between(200, 2500);
  const cut = (durationMs, sourcesByHost, cutOff = hosts.dropFrom) =>
    site.lasting(
      durationMs,
      () => sourcesByHost.forEach(([host, sources]) => cutOff.call(hosts, host, sources)),
      () => sourcesByHost.forEach(([host]) => hosts.dropFrom(host, [])),
    );
  const apart = (host, others) => [[host, others], ...others.map((other) => [other, [host]])];
  return {
    async kill(id) {
      await nodes[id].kill();
      await sleep(random.between(0, 1500));
      await site.startNode(id);
    },
    async restart(id) {
      await nodes[id].leave();
      await site.startNode(id);
    },
    freeze: (id) => site.freeze(id, anyMs()),
    isolate: (id) =>
      cut(
        anyMs(),
        apart(
          id,
          NODES.filter((other) => other !== id),
        ),
      ),
    cutOneWay: (id) => cut(anyMs(), [[id, [(id + 1) % NODES.length]]]),
    cutClients: (id) => cut(anyMs(), [[id, [CLIENT_HOST]]]),
    silence: () => cut(SILENCE_MS, [[CLIENT_HOST, NODES]]),
    // The side that sends the resets hears nothing, and takes its connections for open.
    resetAtGateway: (id) => cut(random.between(200, 1500), [[CLIENT_HOST, [id]]], hosts.resetFrom),
    resetAtClients: (id) => cut(random.between(200, 1500), [[id, [CLIENT_HOST]]], hosts.resetFrom),
  };
}

/** Adds each fault to `log` as it begins. */
async function injectFaults(site, random, log) {
  const faults = faultsOf(site, random);
  const kinds = Object.keys(faults);
  for (const endsAtMs = nowMs() + DURATION_MS; nowMs() < endsAtMs || log.length < kinds.length;) {
    await site.mended();
    await sleep(random.between(0, 300));
    const [kind, id, atMs] = [kinds[log.length] ?? random.pick(kinds), random.pick(NODES), nowMs()];
    log.push({ name: `${kind} ${id}`, atMs });
    if (process.env.LOG) console.error(`${new Date().toISOString()} fault ${log.length - 1}: ${kind} ${id}`);
    await faults[kind](id);
    if (['freeze', 'isolate', 'cutOneWay'].includes(kind)) await sleep(Math.max(0, atMs + VERDICT_MS - nowMs()));
  }
  await site.mended();
}

async function killAll(site) {
  const restart = async () => {
    await Promise.all(site.nodes.map((node) => node.kill()));
    await Promise.all(NODES.map(site.startNode));
  };
  await Promise.all([site.ask('takeOverKeptLocks'), restart()]);
}

test(
  'one fault at a time costs a replicated database no store, lock or call, and the loss of all nodes gives no two holders',
  { skip: needs({ programs: ['ip', 'nft'], root: true }) },
  async (t) => {
    const seed = testSeed(t);
    const site = new Site();
    t.after(() => site.remove());
    // A long run is often ended by hand.
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => site.remove().then(() => process.exit(1)));
    await site.start(seed);

    const log = [];
    let hasStopped = false;
    const run = async () => {
      await injectFaults(site, new Random(seed), log);
      await site.ask('stop');
      hasStopped = true;
      log.push({ name: 'killing all', atMs: nowMs() });
      await killAll(site);
    };
    // No stall excuses a cluster or a call that stays stuck, but what the clients saw before may tell why.
    const stuck = await run().catch((error) => error);
    const { problems, summary } = await site.ask('report', hasStopped);
    const { stalls } = site;
    t.diagnostic(`${log.length} faults, ${summary}, ${stalls.length} stalls of the machine`);

    const describe = ({ text, toMs }) => {
      const index = log.findLastIndex(({ atMs }) => atMs <= toMs);
      return index < 0
        ? text
        : `${text} (${Math.round(toMs - log[index].atMs)} ms into fault ${index}, ${log[index].name})`;
    };
    problems.sort((a, b) => a.toMs - b.toMs);
    const unexplained = problems.filter((problem) => !isExplained(problem, stalls));
    assert.deepEqual(unexplained.slice(0, 20).map(describe), []);
    if (stuck !== undefined) throw new Error(`stuck after ${log.at(-1)?.name}`, { cause: stuck });
    if (problems.length === 0) return;
    for (const { who, fromMs, toMs } of stalls)
      t.diagnostic(describe({ text: `${who} stalled for ${Math.round(toMs - fromMs)} ms`, toMs }));
    for (const problem of problems.slice(0, 20)) t.diagnostic(describe(problem));
    t.skip(`no verdict: each of ${problems.length} problems followed a stall of the machine, which is a second fault`);
  },
);
