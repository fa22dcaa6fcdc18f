// As many addresses and commands as are allowed must not hold up the coordinator or the address helper.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { PUBLIC_ADDRESSES_MAX } from '../../dist/api/limits.js';
import { Membership } from '../../dist/engine/cluster/membership.js';
import { monotonicMs } from '../../dist/workers/threads/clock.js';
import { AddressCommands } from '../../dist/workers/addresses/commands.js';
import { HostServices } from '../../dist/workers/addresses/host-services.js';
import { AddressHelper } from '../../dist/workers/addresses/helper.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { Hosts } from '../support/namespaces.js';
import { NodeProcess } from '../support/node-process.js';
import { waitFor } from '../support/wait.js';

const skip = needs({ programs: ['ip'], root: true });

test('the longest list of addresses is placed, and fails over', { skip, timeout: 90_000 }, async (t) => {
  const hosts = new Hosts(3);
  const publicAddresses = join(temporaryDirectory(), 'addresses');
  const lines = Array.from({ length: PUBLIC_ADDRESSES_MAX }, (_, i) => `198.19.1.${i}/16 eth0\n`);
  writeFileSync(publicAddresses, lines.join(''));
  const peers = [0, 1, 2].map((i) => hosts.address(i));
  const nodes = peers.map((listen, i) => {
    const options = {
      listen,
      peers,
      insecure: true,
      shards: 1,
      leaseMs: 3000,
      dataDir: temporaryDirectory(),
      publicAddresses,
    };
    return new NodeProcess(t, options, hosts.on(i));
  });
  t.after(() => hosts.remove());
  await Promise.all(nodes.map(({ started }) => started));
  const countOn = (i) => hosts.ip(i, '-oneline', 'address').split(' 198.19.1.').length - 1;
  const spread = (counts) =>
    waitFor(counts, () => sleep(200).then(() => [0, 1, 2].map(countOn).sort().join() === counts));
  await spread('85,85,86');
  await nodes[2].kill();
  await spread('0,128,128');
});

test('commands that wait share the steps of the agent, and their number is bounded', async (t) => {
  const options = { name: 'n0', address: 'n0', incarnation: 'first', founders: ['n0'], leaseMs: 1000, shards: 1 };
  const membership = new Membership(options, { now: monotonicMs });
  const services = new HostServices(membership, undefined, undefined, undefined, () => {});
  t.after(() => services.stop());
  const step = t.mock.method(services.agent, 'step');
  const commands = new AddressCommands(services);
  const waiting = Array.from({ length: 1024 }, () => commands.settle());
  await assert.rejects(commands.settle(), { code: 'BUSY' });
  assert.ok((await Promise.all(waiting)).every(Boolean));
  assert.equal(step.mock.callCount(), 1);
});

test('an address helper that was held up reads the renewals that wait for it before it drops anything', async (t) => {
  const helper = new AddressHelper({ scriptTimeoutMs: 1000 }, () => {});
  t.after(() => helper.dropAll());
  helper.cover(monotonicMs() + 60_000);
  const { signal } = helper.lease;
  helper.cover(monotonicMs() - 1);
  helper.cover(monotonicMs() + 60_000);
  await sleep(20);
  assert.ok(!signal.aborted);
  helper.cover(monotonicMs() - 1);
  await waitFor('the lapse', () => signal.aborted);
});
