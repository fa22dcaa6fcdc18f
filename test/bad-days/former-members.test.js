import assert from 'node:assert/strict';
import { once } from 'node:events';
import { cpSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { mainz } from '../cli/command.js';
import { text } from '../support/cluster.js';
import { daemonCluster, founders, untilFormed, untilOrLogs } from '../support/daemons.js';
import { temporaryDirectory } from '../support/environment.js';

test('--refound is a flag only, and needs what it works on', async () => {
  const folder = temporaryDirectory();
  const config = join(folder, 'conf');
  writeFileSync(config, 'refound = true\n');
  const refound = ['--refound', '--data-dir', folder, '--listen', '127.0.0.1:0'];
  const cases = [
    [['--refound'], {}, 64, /--refound needs --data-dir/],
    [[...refound, '--join', '127.0.0.1:1'], {}, 64, /--refound or --join/],
    [[...refound, '--no-founding'], {}, 64, /--refound or --no-founding/],
    [refound, { MAINZ_FOUNDING: 'false', MAINZ_JOIN: '127.0.0.1:1' }, 0, /^$/],
    [['--config', config], {}, 64, /line 1: refound is a flag only/],
    [[], { MAINZ_REFOUND: 'true' }, 0, /MAINZ_REFOUND is ignored: refound is a flag only/],
    [['--no-founding'], {}, 64, /--no-founding.* needs --listen/],
  ];
  for (const [flags, env, code, pattern] of cases) {
    const result = await mainz(['serve', '--check', ...flags], { env });
    assert.match(result.stderr, pattern);
    assert.equal(result.code, code);
  }
});

test('--refound is refused while a former member serves, and not for one without a majority', async (t) => {
  const nodes = await daemonCluster(t, { secret: 'sesame' });
  const [survivor, second, third] = nodes;
  await survivor.stop();
  const { generation } = await untilFormed([second, third]);
  assert.equal(await survivor.start({ flags: ['--refound'] }).exited(), 64);
  assert.match(survivor.log, new RegExp(`the former member ${second.address} still serves`));
  assert.equal((await second.status()).generation, generation);

  await third.kill();
  await untilOrLogs([second], 'the lease to end', async () => (await second.status()).serving === false);
  await untilFormed([survivor.start()]);
});

test('a copied directory dials only its own peers, and a cluster that has moved forms', async (t) => {
  const originals = await daemonCluster(t);
  const users = await originals[0].attach('users', { persistent: true });
  await users.transaction(async (tx) => tx.store('ann', '1'));
  await Promise.all(originals.map((node) => node.kill()));
  let dialCount = 0;
  for (const { address } of originals) {
    const [host, port] = address.split(':');
    const server = createServer((socket) => {
      dialCount++;
      socket.destroy();
    });
    await once(server.listen({ host, port }), 'listening');
    t.after(() => server.close());
  }
  const copies = await founders(t);
  for (const [i, copy] of copies.entries()) cpSync(originals[i].dataDir, copy.dataDir, { recursive: true });
  await copies[2].start().logged(/cannot link to/);
  assert.match(copies[2].log, /dials only/);
  for (const copy of copies.slice(0, 2)) copy.start();
  await untilFormed(copies);
  assert.equal(text(await (await copies[2].attach('users', { persistent: true })).fetch('ann')), '1');
  assert.equal(dialCount, 0);
});
