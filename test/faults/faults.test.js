// FAULT_SECONDS=1200 node test/faults/faults.test.js runs it for twenty minutes.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../simulation/scheduler.js';
import { settled } from '../support/cluster.js';
import { needs, temporaryDirectory, testSeed } from '../support/environment.js';
import { Hosts } from '../support/namespaces.js';
import { NodeProcess } from '../support/node-process.js';
import { waitFor } from '../support/wait.js';
import { checkHistory } from './history.js';

const DURATION_MS = Number(process.env.FAULT_SECONDS ?? 25) * 1000;
const NODES = [0, 1, 2];
const CLIENT_HOST = 3;
const nowMs = () => Number(process.hrtime.bigint()) / 1e6;

/**
 * Runs in the routed clients' process. The checker excuses a lost write only if the node that took it was lost, and the
 * API does not say which gateway granted a lock. So this notes it, on the way from the router to the application.
 */
async function noteGrantingNodes({ kept, text }, { routerUrl, addresses }) {
  const { Router } = await import(routerUrl);
  const { database } = Router.prototype;
  kept.grantingNodes = new Map();
  Router.prototype.database = function (name) {
    const backend = database.call(this, name);
    const lock = async (key, options) => {
      const lockName = text(key);
      const grant = await backend.lock(key, options);
      const fence = (BigInt(grant.fenceGeneration) << 32n) | BigInt(grant.fenceCount);
      kept.grantingNodes.set(`${lockName} ${fence}`, addresses.indexOf(new URL(grant.writer.env.url).hostname));
      return grant;
    };
    return { ...backend, lock };
  };
}

/** Runs in a node's or a client's process until it ends. Each line is written at once, so that it outlives a kill. */
async function recordHistory({ node, mainz, text, kept }, { folder, id, gateway, route }) {
  const { openSync, writeSync } = await import('node:fs');
  const file = openSync(`${folder}/${process.pid}-${id}`, 'a');
  const now = () => Number(process.hrtime.bigint()) / 1e6;
  const note = (line) => writeSync(file, `${JSON.stringify(line)}\n`);
  const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  const connection = node ?? (await mainz.connect(gateway, { secret: 'faults', route }));
  connection.on('nodeDown', (down) => down.orderly || note({ loss: { node: down.id, atMs: now() } }));
  const db = await connection.attach('faults');
  const cycle = async (key, holdMs) => {
    const askedMs = now();
    const record = await db.fetchLocked(key, { timeoutMs: 3000 });
    const grant = { key, node: id, fence: String(record.fence), askedMs, grantedMs: now(), saw: text(record.value) };
    if (route) Object.assign(grant, { node: kept.grantingNodes.get(`${key} ${record.fence}`), routedFrom: id });
    await pause(holdMs);
    note({ grant: { ...grant, storeMs: now() } });
    // A client whose connection breaks cannot know what became of its store.
    const outcome = await record.storeUnlock(grant.fence).then(
      () => 'ok',
      (error) => (node && error.code === 'LOCK_LOST' ? 'refused' : undefined),
    );
    note({ ended: `${key} ${grant.fence}`, outcome });
  };
  // The further keys are those of routed clients alone, and so stay at their homes.
  const keyCount = route ? 7 : 5;
  for (const task of [0, 1, 2]) {
    void (async () => {
      for (let round = task; ; round++) {
        await cycle(`key ${(round * (task + 1) + id) % keyCount}`, round % 97 === 0 ? 300 : round % 3).catch(
          (error) => {
            if (error.name !== 'MainzError') note({ crash: error.stack });
          },
        );
        await pause(10);
      }
    })();
  }
}

function readHistory(folder) {
  const lines = readdirSync(folder).flatMap((name) =>
    readFileSync(join(folder, name), 'utf8')
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line)),
  );
  assert.deepEqual(
    lines.filter((line) => line.crash),
    [],
  );
  const outcomes = new Map(lines.filter((line) => line.ended).map(({ ended, outcome }) => [ended, outcome]));
  const grants = lines
    .filter((line) => line.grant)
    .map(({ grant }) => ({
      ...grant,
      fence: BigInt(grant.fence),
      outcome: outcomes.get(`${grant.key} ${grant.fence}`),
    }));
  return { grants, losses: lines.filter((line) => line.loss).map(({ loss }) => loss) };
}

test(
  'kills, freezes and partitions never let two holders write',
  { skip: needs({ programs: ['ip', 'nft'], root: true }) },
  async (t) => {
    const random = new Random(testSeed(t));
    const hosts = new Hosts(4);
    const folder = temporaryDirectory();
    const peers = NODES.map((id) => `${hosts.address(id)}:4379`);
    const dataDirs = NODES.map(() => temporaryDirectory());
    const [nodes, ends] = [[], []];
    const client = new NodeProcess(undefined, undefined, hosts.on(CLIENT_HOST));
    const routedClient = new NodeProcess(undefined, undefined, hosts.on(CLIENT_HOST));
    t.after(async () => {
      await Promise.all([client, routedClient, ...nodes].map((each) => each.kill()));
      hosts.remove();
    });
    const start = async (id) => {
      const options = {
        listen: peers[id],
        peers,
        serve: hosts.address(id),
        dataDir: dataDirs[id],
        secret: 'faults',
        shards: 1 + (id % 2),
      };
      nodes[id] = new NodeProcess(undefined, options, hosts.on(id));
      await nodes[id].started;
      await nodes[id].run(recordHistory, { folder, id });
    };
    await Promise.all(NODES.map(start));
    for (const id of NODES) await client.run(recordHistory, { folder, id, gateway: hosts.address(id) });
    const routerUrl = new URL('../../dist/net/client/router.js', import.meta.url).href;
    await routedClient.run(noteGrantingNodes, { routerUrl, addresses: NODES.map((id) => hosts.address(id)) });
    for (const id of NODES)
      await routedClient.run(recordHistory, { folder, id, gateway: hosts.address(id), route: true });

    // The lengths of faults lie on both sides of the lease.
    const last = () => sleep(random.between(200, 2500));
    const drop = async (sourcesOf) => {
      for (const id of NODES) hosts.dropFrom(id, sourcesOf(id));
      await last();
      for (const id of NODES) hosts.dropFrom(id, []);
    };
    const faults = {
      async kill(id) {
        await nodes[id].kill();
        ends.push({ node: id, atMs: nowMs() });
        await sleep(random.between(0, 1500));
        await start(id);
      },
      async freeze(id) {
        nodes[id].child.kill('SIGSTOP');
        await last();
        nodes[id].child.kill('SIGCONT');
      },
      isolate: (id) => drop((host) => NODES.filter((other) => other !== host && (host === id || other === id))),
      cutOneWay: (id) => drop((host) => (host === id ? [(id + 1) % 3] : [])),
      cutClient: (id) => drop((host) => (host === id ? [CLIENT_HOST] : [])),
      async restart(id) {
        await settled(nodes);
        await nodes[id].leave();
        await start(id);
      },
    };
    const kinds = Object.keys(faults);
    let faultCount = 0;
    for (const endsAtMs = nowMs() + DURATION_MS; nowMs() < endsAtMs || faultCount < kinds.length; faultCount++) {
      await faults[kinds[faultCount] ?? random.pick(kinds)](random.pick(NODES));
      await sleep(random.between(0, 1000));
    }

    await settled(nodes);
    const healedMs = nowMs();
    await waitFor('stores through every node and by every routed client', async () => {
      await sleep(500);
      const stores = readHistory(folder).grants.filter(
        ({ askedMs, outcome }) => askedMs > healedMs && outcome === 'ok',
      );
      return NODES.every(
        (id) =>
          stores.some(({ node, routedFrom }) => node === id && routedFrom === undefined) &&
          stores.some(({ routedFrom }) => routedFrom === id),
      );
    });
    await Promise.all([client, routedClient, ...nodes].map((each) => each.kill()));
    const { grants, losses } = readHistory(folder);
    const { problems, fallbacks } = checkHistory(grants, [...losses, ...ends], 3000);
    t.diagnostic(`${faultCount} faults, ${grants.length} grants, ${fallbacks} records fell back with a lost owner`);
    assert.deepEqual(problems.slice(0, 10), []);
    const routed = grants.filter(({ routedFrom }) => routedFrom !== undefined);
    t.diagnostic(`${routed.length} of the grants went to routed clients`);
    assert.ok(
      routed.every(({ node }) => NODES.includes(node)),
      'the node of a routed grant is not known',
    );
    assert.ok(
      routed.some(({ node, routedFrom }) => node !== routedFrom),
      'no client was routed to another node',
    );
  },
);
