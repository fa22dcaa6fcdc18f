import assert from 'node:assert/strict';
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { freePorts } from '../../dist/net/free-ports.js';
import { text } from '../support/cluster.js';
import { Daemon, daemon, untilFormed } from '../support/daemons.js';
import { preloadLibrary } from '../support/disks.js';
import { needs, temporaryDirectory } from '../support/environment.js';

/** Answers the lookups of the processes that are started with its `env`. */
class NameServer {
  #folder = temporaryDirectory();
  env = { LD_PRELOAD: preloadLibrary(new URL('name-server.c', import.meta.url)), NAMES_FOLDER: this.#folder };

  /** Without addresses, the lookup fails. */
  set(name, ips, delayMs = 0) {
    writeFileSync(join(this.#folder, 'new'), [delayMs, ...ips].join(' '));
    renameSync(join(this.#folder, 'new'), join(this.#folder, name));
  }

  queryCount(node, name) {
    const lines = readFileSync(join(this.#folder, 'queries'), 'utf8').split('\n');
    return lines.filter((line) => line === `${node.pid} ${name}`).length;
  }
}

const nameOf = (i) => `db${i}.test`;
const ipOf = (i) => `127.0.0.${i + 1}`;

/** Founders that know each other by name, not yet started. */
async function namedNodes(t, count, { advertises = true } = {}) {
  const names = new NameServer();
  const [port, ...gatewayPorts] = await freePorts(count + 1);
  const peers = gatewayPorts.map((_, i) => `${nameOf(i)}:${port}`);
  const nodes = peers.map((address, i) => {
    names.set(nameOf(i), [ipOf(i)]);
    const flags = advertises ? ['--advertise', address] : [];
    const gateway = `127.0.0.1:${gatewayPorts[i]}`;
    return new Daemon(t, { listen: `${ipOf(i)}:${port}`, gateway, peers, flags, env: names.env });
  });
  return { names, nodes, port };
}

describe('names', { skip: needs({ programs: ['gcc'] }), concurrency: 2 }, () => {
  test('connected nodes need no name server, and follow a name that has moved', async (t) => {
    const { names, nodes, port } = await namedNodes(t, 3);
    // The first of its addresses refuses connections.
    names.set(nameOf(1), ['127.0.0.9', ipOf(1)]);
    await untilFormed(nodes.map((node) => node.start()));
    const dbs = await Promise.all(nodes.map((node) => node.attach('jobs')));
    const keys = Array.from({ length: 30 }, (_, i) => `k${i}`);
    await Promise.all(keys.map((key, i) => dbs[i % 3].store(key, key)));

    for (const i of nodes.keys()) names.set(nameOf(i), []);
    assert.equal((await nodes[0].run(['recover'])).code, 0);
    assert.equal(await nodes[2].stop(), 0);
    const status = await untilFormed(nodes.slice(0, 2));
    assert.deepEqual(await Promise.all(keys.map(async (key) => text(await dbs[0].fetch(key)))), keys);
    assert.ok(status.nodes.every(({ state }) => state !== 'banned'));
    await nodes[0].logged(/the lookup of db2\.test failed \(EAI_AGAIN\); its last answer, 127\.0\.0\.3, is used/);

    // Only the node that restarts can look the others up, so they reach it at its last address.
    for (const i of [0, 1]) names.set(nameOf(i), [ipOf(i)]);
    nodes[2].start();
    await untilFormed(nodes);

    await nodes[2].stop();
    names.set(nameOf(2), ['127.0.0.7']);
    nodes[2].start({ listen: `127.0.0.7:${port}` });
    await untilFormed(nodes);
    assert.equal(text(await (await nodes[2].attach('jobs')).fetch('k0')), 'k0');
  });

  test('a node joins through an address that is not the one its member advertises', async (t) => {
    const { names, nodes } = await namedNodes(t, 1);
    await untilFormed([nodes[0].start()]);
    const joiner = await daemon(t, { join: [nodes[0].address], env: names.env });
    const status = await untilFormed([nodes[0], joiner.start()], 15_000);
    assert.deepEqual(
      status.nodes.map(({ address }) => address),
      [...nodes[0].settings.peers, joiner.address],
    );
  });

  test('slow lookups are waited for and named, and a dead name holds up neither the others nor the exit', async (t) => {
    const { names, nodes } = await namedNodes(t, 3, { advertises: false });
    for (const i of [0, 1]) names.set(nameOf(i), [ipOf(i)], 2500);
    names.set(nameOf(2), [], 600_000);
    const running = nodes.slice(0, 2).map((node) => node.start());
    const status = await untilFormed(running);
    assert.deepEqual(
      status.nodes.map(({ name }) => name),
      nodes[0].settings.peers,
    );
    assert.match(nodes[0].log, /the lookup of db1\.test is slow/);
    assert.doesNotMatch(nodes[0].log, /does not answer|cannot link to db2/);
    assert.equal(names.queryCount(nodes[0], nameOf(2)), 1);
    assert.equal(await nodes[0].stop('SIGTERM', 12_000), 0);
  });

  test('a failed lookup at the start is neither a mistake in the configuration nor a way around the secret', async (t) => {
    const { names, nodes, port } = await namedNodes(t, 3, { advertises: false });
    for (const i of nodes.keys()) names.set(nameOf(i), []);
    const [patient, failing, exposed] = nodes;
    names.set('gateway.test', []);
    patient.start({ peers: [`own.test:${port}`] });
    failing.start();
    exposed.start({ listen: undefined, peers: undefined, gateway: 'gateway.test:0' });
    await patient.logged(/the lookup of own\.test failed/);
    names.set('own.test', [ipOf(0)]);
    await exposed.logged(/the lookup of gateway\.test failed/);
    names.set('gateway.test', ['0.0.0.0']);
    assert.equal((await untilFormed([patient])).nodes[0].name, `own.test:${port}`);
    assert.equal(await exposed.exited(), 64);
    assert.match(exposed.log, /beyond loopback/);
    assert.equal(await failing.exited(), 69);
    assert.match(failing.log, /^mainz: --peers: the lookup of db\d\.test failed/m);
  });
});
