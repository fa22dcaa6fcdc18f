import assert from 'node:assert/strict';
import { after, before, describe, it } from 'node:test';
import { CtdbLoad } from '../../dist/bench/peers/ctdb-load.js';
import { needs } from '../support/environment.js';
import { Hosts } from '../support/namespaces.js';
import { MAINZ, SambaCluster } from '../support/samba.js';
import { waitFor } from '../support/wait.js';
import { RawClient } from './raw-client.js';
import { TdbClient } from './tdb-client.js';

const skip = needs({ programs: ['ctdb', 'cc', 'ip', 'nft'], root: true });
const COUNTER = { database: 'counter', keys: 1 };
const ADDITIONS = 1000;

// The tests are the stages of one cut, since each cut takes a lease.
describe('a Samba node that is cut off', { skip, timeout: 120_000 }, () => {
  let hosts, cluster, load, survivor, lonely;
  /** Processes on the lonely node. */
  let counter, idle, waiter, hoarder, hoarded;
  let stopAdder, seqnumsBefore, seqnumAtTakeover;

  const run = async (node, job) => (await load.prepare(node.socketPath, { ...COUNTER, ...job }))();
  const sumOn = async (node) => (await run(node, { mode: 'sum' })).sum;

  async function rawClientOf(node, database) {
    const client = new RawClient(node.socketPath);
    cluster.scope.defer(() => client.socket.destroy());
    const id = await client.attach(database);
    return { fetch: async (key) => String(await client.fetch(id, Buffer.from(key))) };
  }

  before(async () => {
    hosts = new Hosts(3);
    cluster = new SambaCluster({ addresses: [0, 1, 2].map((i) => hosts.address(i)), hasClusterLock: false });
    [survivor, , lonely] = cluster.nodes;
    for (const [i, node] of cluster.nodes.entries()) node.start([...hosts.on(i), ...MAINZ]);
    const stops = [];
    const scope = {
      ...cluster.scope,
      defer: (stop) => {
        stops.push(stop);
        return cluster.scope.defer(stop);
      },
    };
    [load] = await Promise.all([CtdbLoad.compile(scope), cluster.healthy()]);
    [counter, idle, waiter, hoarder, hoarded] = await Promise.all(
      ['counter', 'idle', 'waited', 'hoarded', 'hoarded'].map((name) =>
        TdbClient.start(cluster.scope, lonely.socketPath, `${name}.tdb`),
      ),
    );
    await survivor.ctdb('writekey', 'hoarded.tdb', 'far', 'kept');
    await survivor.ctdb('writekey', 'waited.tdb', 'far', 'kept');
    await idle.call('write', 'key', 'stale');
    await waiter.call('actAs', 'smbd[client]');
    // The listener is spared at an exclusion, so its lock holds up the wipe.
    await hoarder.call('actAs', 'smbd');
    for (const client of [waiter, hoarder]) await client.call('lock', 'held');
    const caller = await rawClientOf(lonely, 'hoarded.tdb');

    const spin = await load.prepare(lonely.socketPath, { ...COUNTER, mode: 'spin', durationMs: 120_000 });
    stopAdder = stops.at(-1);
    spin().catch(() => {});
    await waitFor('additions', async () => (await counter.call('seqnum')) > ADDITIONS);
    seqnumsBefore = [await idle.call('seqnum'), await hoarded.call('seqnum')];

    hosts.dropFrom(2, [0, 1]);
    for (const i of [0, 1]) hosts.dropFrom(i, [2]);
    // Both calls wait for the other nodes, the first with a chain lock in hand.
    waiter.call('fetch', 'far').catch(() => {});
    caller.fetch('far').catch(() => {});
  });
  after(() => {
    cluster?.close();
    hosts?.remove();
  });

  it('has frozen its files by the time that another node gets its records', async () => {
    await run(survivor, { mode: 'add', rounds: ADDITIONS });
    seqnumAtTakeover = await counter.call('seqnum');
    assert.equal(await idle.call('isLockable', 'key'), false);
    // A client that holds one chain delays the freeze, but must not keep the rest of the file open.
    assert.equal(await hoarded.call('isLockable', 'other'), false);
    await run(survivor, { mode: 'add', rounds: ADDITIONS });
    assert.equal(await sumOn(survivor), 2 * ADDITIONS);
    assert.equal(await counter.call('seqnum'), seqnumAtTakeover, 'the lonely node went on adding');
  });

  it('has raised the change counters, so that no client trusts its cache', async () => {
    assert.ok((await idle.call('seqnum')) > seqnumsBefore[0], 'in a file that is frozen');
    assert.ok((await hoarded.call('seqnum')) > seqnumsBefore[1], 'in a file with a chain that is held');
  });

  it('kills a process that holds a chain while it waits for the daemon', async () => {
    await waitFor('the process to be killed', () => waiter.wasKilled);
    assert.equal(hoarder.wasKilled, false);
  });

  it('rejoins without its old records, and kills a process that holds up the wipe', async () => {
    assert.equal(await counter.call('seqnum'), seqnumAtTakeover, 'the lonely node went on adding');
    stopAdder();
    for (const i of [0, 1, 2]) hosts.dropFrom(i, []);
    await waitFor('the process to be killed', () => hoarder.wasKilled);
    await cluster.healthy();
    assert.equal(await sumOn(lonely), 2 * ADDITIONS);
    await run(lonely, { mode: 'add', rounds: ADDITIONS });
    assert.equal(await sumOn(survivor), 3 * ADDITIONS);
    assert.equal(await idle.call('read', 'key'), undefined);
  });

  it('does not lose a record that was called for during the cut', async () => {
    for (const node of [survivor, lonely])
      assert.equal(await (await rawClientOf(node, 'hoarded.tdb')).fetch('far'), 'kept');
  });
});
