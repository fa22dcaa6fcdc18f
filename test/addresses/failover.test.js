import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { mainz, MAIN, launch } from '../cli/command.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { Hosts } from '../support/namespaces.js';
import { NodeProcess } from '../support/node-process.js';
import { waitFor } from '../support/wait.js';
import { TcpHost } from './client.js';

const skip = needs({ programs: ['ip'], root: true });
const V4 = ['198.18.0.101', '198.18.0.102', '198.18.0.103'];
const V6 = '2001:db8::100';
const ADDRESSES = [...V4, V6];
const [NEWCOMER, CLIENT] = [3, 4];
const PORT = 7000;
/** Within this, an address cannot leave a node and come back. */
const ROUND_MS_MAX = 100;

// It adds the address before it fails or hangs, and is slow to let one go.
const SCRIPT = `#!/bin/sh
cd "$(dirname "$0")"
echo "$*" >>calls
read -r event fault <fault
if [ "$1" = "$event" ]; then
  [ "$1" = takeip ] && ip address add "$3/$4" dev "$2"
  [ "$fault" = hangs ] && sleep 600
  echo "no luck"
  exit 3
fi
[ "$1" != releaseip ] || sleep 0.1
`;

async function sample({ node }) {
  const wasServing = (await node.status()).serving;
  const present = (await import('node:os')).networkInterfaces().eth0.map(({ address }) => address);
  return wasServing && (await node.status()).serving ? present : [];
}

describe('public addresses under mainz serve', { skip, timeout: 200_000 }, () => {
  const folders = [0, 1, 2, 3].map(() => temporaryDirectory());
  const cleanUps = [];
  const scope = { after: (cleanUp) => cleanUps.push(cleanUp) };
  const nodes = [];
  const doubles = [];
  let hosts, client, watching;
  let sampleCount = 0;

  const setFault = (i, fault) => writeFileSync(join(folders[i], 'events/fault'), `${fault}\n`);
  const calls = (i) => readFileSync(join(folders[i], 'events/calls'), 'utf8');
  const holdersOf = (address) => [0, 1, 2, 3].filter((i) => hosts.has(i, address));
  const administer = (i, command) => nodes[i].run(({ node }, command) => node.administer(command), command);
  const move = (address, node) => administer(node, { action: 'moveAddress', address, node });
  const command = (i, ...words) => launch('ip', [...hosts.on(i).slice(1), process.execPath, MAIN, ...words]).ended;

  async function start(i, options) {
    const peers = [0, 1, 2].map((each) => hosts.address(each));
    const node = new NodeProcess(
      scope,
      {
        ...{ listen: hosts.address(i), serve: '127.0.0.1', insecure: true, shards: 1, dataDir: folders[i] },
        ...{ publicAddresses: join(folders[i], 'addresses'), eventScripts: join(folders[i], 'events') },
        ...{ monitorIntervalMs: 200, scriptTimeoutMs: 2000, ...(i === NEWCOMER ? { join: peers } : { peers }) },
        ...options,
      },
      hosts.on(i),
    );
    await node.started;
    nodes[i] = node;
  }

  /** Each address is on exactly one host, and that is what these nodes say. */
  function placedOn(...members) {
    return waitFor(`every address to be on one of ${members}`, async () => {
      await sleep(50);
      for (const i of members) {
        const { addresses, serving } = await nodes[i].status();
        assert.ok(serving);
        for (const address of ADDRESSES) {
          const { node, state, candidates } = addresses.find((each) => each.address === address);
          assert.deepEqual([state, candidates], ['held', members]);
          if (i === members[0]) assert.deepEqual(holdersOf(address), [node]);
        }
      }
      return true;
    });
  }

  /** Notes an address that one node has, with a lease, in between two sightings on another. */
  async function watch() {
    const last = [];
    while (watching !== undefined || sampleCount === 0) {
      for (const [i, node] of nodes.entries()) {
        const askedAtMs = performance.now();
        const present = node === undefined || node.isFrozen ? [] : await node.run(sample).catch(() => []);
        const isQuick = performance.now() - last[i]?.askedAtMs < ROUND_MS_MAX;
        for (const address of isQuick ? present.filter((each) => last[i].present.includes(each)) : [])
          if (last.some((other, j) => j !== i && other.present.includes(address))) doubles.push(address);
        last[i] = { askedAtMs, present };
      }
      sampleCount++;
      await sleep(10);
    }
  }

  const step = (name, body) =>
    it(name, async (t) => {
      await body(t);
      assert.deepEqual(doubles.splice(0), [], 'an address was on two nodes that held a lease');
    });

  before(async () => {
    hosts = new Hosts(5);
    hosts.ip(CLIENT, 'address', 'add', '2001:db8::1/64', 'dev', 'eth0', 'nodad');
    for (const [i, folder] of folders.entries()) {
      mkdirSync(join(folder, 'events'));
      writeFileSync(join(folder, 'events/10.test.script'), SCRIPT, { mode: 0o755 });
      writeFileSync(join(folder, 'addresses'), `${V4.map((ip) => `${ip}/24 eth0\n`).join('')}${V6}/64 eth0\n`);
      setFault(i, '');
    }
    client = new TcpHost(scope, hosts.on(CLIENT));
    await Promise.all([new TcpHost(scope, hosts.on(0)).listen(PORT), ...[0, 1, 2].map((i) => start(i))]);
    watching = watch();
  });
  after(async () => {
    watching = undefined;
    await Promise.all(cleanUps.map((cleanUp) => cleanUp()));
    hosts?.remove();
  });

  step('are spread evenly', async () => {
    await placedOn(0, 1, 2);
    const loads = () => [0, 1, 2].map((i) => ADDRESSES.filter((address) => hosts.has(i, address)).length);
    await waitFor('an even spread', () => loads().sort().join() === '1,1,2');
    assert.match(calls(0), /^init\nsetup\n[^]*^startup\n[^]*^monitor\n[^]*^takeip eth0 \S+ \d+\n/m);
  });

  step('are listed, moved, added and removed by command', async () => {
    assert.equal((await command(1, 'ip', 'move', V4[0], '2')).code, 0);
    assert.deepEqual(holdersOf(V4[0]), [2]);
    assert.equal((await command(1, 'ip', 'add', '198.18.0.110/24', 'eth0')).code, 0);
    assert.deepEqual(holdersOf('198.18.0.110'), [1]);
    assert.match((await command(0, 'ip')).stdout, /^198\.18\.0\.110\/24 +1 +held +eth0 +1$/m);
    assert.equal((await command(1, 'ip', 'remove', '198.18.0.110')).code, 0);
    assert.deepEqual(holdersOf('198.18.0.110'), []);
    const own = { action: 'addAddress', address: `${hosts.address(1)}/24`, interfaces: ['eth0'] };
    await assert.rejects(administer(1, own), { code: 'INVALID', message: /own address/ });
    await assert.rejects(move('198.18.0.99', 1), { code: 'INVALID', message: /does not list/ });
    assert.match((await mainz(['ip', 'move', V4[0]])).stderr, /missing required argument/);
  });

  step('leave a node that is cut off, though its script hangs, and idle connections are reset', async () => {
    for (const address of [V4[0], V6]) await move(address, 0);
    const connections = await Promise.all([V4[0], V6].map((address) => client.idle(address, PORT)));
    // Two of the surveys that find connections.
    await sleep(2200);
    setFault(0, 'releaseip hangs');
    hosts.setPlugged(0, false);
    await waitFor('the lease to end', async () => !(await nodes[0].status()).serving);
    await placedOn(1, 2);
    for (const { ending } of connections) assert.equal(await waitFor('a reset', ending), 'ECONNRESET');
    setFault(0, '');
    hosts.setPlugged(0, true);
    await placedOn(0, 1, 2);
  });

  step('leave a node that is frozen', async () => {
    nodes[1].isFrozen = true;
    nodes[1].child.kill('SIGSTOP');
    await placedOn(0, 2);
    nodes[1].child.kill('SIGCONT');
    nodes[1].isFrozen = false;
    await placedOn(0, 1, 2);
  });

  step('go elsewhere when a takeover fails or hangs', async () => {
    await move(V4[1], 0);
    await placedOn(0, 1, 2);
    for (const [i, fault, message] of [
      [1, 'fails', /10\.test\.script takeip failed with exit code 3: no luck/],
      [2, 'hangs', /10\.test\.script takeip timed out/],
    ]) {
      setFault(i, `takeip ${fault}`);
      await assert.rejects(move(V4[1], i), { code: 'UNAVAILABLE', message });
      setFault(i, '');
      await placedOn(0, 1, 2);
      assert.deepEqual(holdersOf(V4[1]), [0]);
    }
  });

  step('stay while a release fails, and survive the death of the leader meanwhile', async () => {
    const { leader } = await nodes[0].status();
    const [from, to] = [0, 1, 2].filter((i) => i !== leader);
    await waitFor('the first move', () => move(V4[2], from).then(() => true));
    setFault(from, 'releaseip fails');
    const moved = move(V4[2], to);
    const failure = async () => {
      const entry = (await nodes[to].status()).addresses.find(({ address }) => address === V4[2]);
      return /releaseip failed/.test(entry.problem) && entry;
    };
    const { node, state } = await waitFor('a failed release', failure);
    assert.deepEqual([node, state], [from, 'releasing']);
    await nodes[leader].kill();
    await moved;
    setFault(from, '');
    await placedOn(from, to);

    // As if the node had been killed together with the process that clears up after it.
    hosts.ip(leader, 'address', 'add', `${V4[0]}/24`, 'dev', 'eth0');
    await start(leader);
    await placedOn(0, 1, 2);
  });

  step('are released by a node that is unhealthy, disabled, stopped or banned', async () => {
    setFault(2, 'monitor fails');
    await placedOn(0, 1);
    assert.match((await nodes[0].status()).nodes[2].reason, /10\.test\.script monitor failed.*no luck/);
    setFault(2, '');
    for (const [order, undo] of [
      [{ action: 'disable' }, 'enable'],
      [{ action: 'stop' }, 'continue'],
      [{ action: 'ban', durationMs: 60_000 }, 'unban'],
    ]) {
      await placedOn(0, 1, 2);
      await move(V4[0], 2);
      await administer(0, { ...order, node: 2 });
      if (order.action !== 'disable') assert.ok(!hosts.has(2, V4[0]), 'it gave up its seat before its address');
      await placedOn(0, 1);
      await administer(0, { action: undo, node: 2 });
    }
    await placedOn(0, 1, 2);
  });

  step('include the home address of a node that joins under load, and is removed with no record lost', async () => {
    async function load({ db, kept, text }) {
      let count = 0;
      for (; !kept.isDone; count++) {
        await db.withLock(`key ${count % 64}`, (record) => record.store(String(Number(text(record.value) ?? 0) + 1)));
        if (count % 16 === 0) await new Promise((resolve) => setTimeout(resolve, 1));
      }
      return count;
    }
    const finish = (i) =>
      nodes[i].run(({ kept }) => {
        kept.isDone = true;
      });
    const loads = [0, 1, 2].map((i) => nodes[i].run(load));
    await start(NEWCOMER, { homeAddress: V6 });
    loads.push(nodes[NEWCOMER].run(load));
    await waitFor('the home address', () => holdersOf(V6).join() === `${NEWCOMER}`);
    await placedOn(0, 1, 2, 3);
    await finish(NEWCOMER);
    assert.ok((await loads[NEWCOMER]) > 0);
    await nodes[NEWCOMER].run(({ db }) => db.store('only here', 'kept'));
    await administer(0, { action: 'remove', node: NEWCOMER });
    await placedOn(0, 1, 2);
    await Promise.all([0, 1, 2].map(finish));
    const additions = (await Promise.all(loads)).reduce((sum, count) => sum + count);
    const values = await nodes[1].run(({ db, text }) =>
      Promise.all(
        ['only here', ...Array.from({ length: 64 }, (_, i) => `key ${i}`)].map((key) => db.fetch(key).then(text)),
      ),
    );
    assert.equal(values.shift(), 'kept');
    assert.equal(
      values.reduce((sum, value) => sum + Number(value), 0),
      additions,
    );
  });

  step('are released before the shutdown event of a node that leaves', async (t) => {
    await move(V4[0], 2);
    await nodes[2].leave();
    assert.match(calls(2), /^releaseip [^]*^shutdown\n$(?![^])/m);
    await placedOn(0, 1);
    t.diagnostic(`${sampleCount} rounds of samples`);
  });
});
