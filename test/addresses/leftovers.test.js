import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { noteLeftovers } from '../../dist/workers/addresses/leftovers.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { Hosts } from '../support/namespaces.js';
import { NodeProcess } from '../support/node-process.js';
import { waitFor } from '../support/wait.js';

const skip = needs({ programs: ['ip'], root: true });
const ADDRESS = '198.18.0.101';

async function start(t, hosts, options) {
  const node = new NodeProcess(t, { shards: 1, ...options }, hosts.on(0));
  t.after(() => hosts.remove());
  await node.started;
  return node;
}

test('what a crash has left is removed by a run that has no public addresses', { skip }, async (t) => {
  const [hosts, dataDir] = [new Hosts(1), temporaryDirectory()];
  await (await start(t, hosts, { dataDir })).leave();
  noteLeftovers(dataDir, [ADDRESS]);
  hosts.ip(0, 'address', 'add', `${ADDRESS}/24`, 'dev', 'eth0');
  await start(t, hosts, { dataDir });
  assert.ok(!hosts.has(0, ADDRESS));
});

test('a removal whose release hangs is not reported as done', { skip }, async (t) => {
  const [hosts, folder] = [new Hosts(1), temporaryDirectory()];
  const [publicAddresses, eventScripts] = [join(folder, 'addresses'), join(folder, 'events')];
  writeFileSync(publicAddresses, `${ADDRESS}/24 eth0\n`);
  mkdirSync(eventScripts);
  writeFileSync(join(eventScripts, '10.hang.script'), '#!/bin/sh\n[ "$1" != releaseip ] || sleep 60\n', {
    mode: 0o755,
  });
  const node = await start(t, hosts, { publicAddresses, eventScripts });
  await waitFor('the takeover', async () => (await node.status()).addresses[0].state === 'held');
  const removal = node.run(({ node }, address) => node.administer({ action: 'removeAddress', address }), ADDRESS);
  await assert.rejects(removal, { code: 'TIMEOUT', message: /release has not succeeded/ });
  assert.ok(hosts.has(0, ADDRESS));
});
