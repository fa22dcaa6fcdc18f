import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { test } from 'node:test';
import { encodePreamble, encodeWelcome } from '../../dist/net/peers/preamble.js';
import { ShardLink } from '../../dist/net/peers/shard-link.js';
import { freeAddresses } from '../support/cluster.js';
import { waitFor } from '../support/wait.js';

function dial(t, address, localAddress) {
  const breaks = [];
  const handlers = { onActivity() {}, onBroken: (_, reason, isLocal) => breaks.push({ reason, isLocal }) };
  const link = new ShardLink({ wordCount: 0, write() {} }, { peerKeys: [], localAddress }, handlers);
  t.after(() => link.close());
  link.dial(address, encodePreamble(false));
  return { link, breaks };
}

test('a link that fails for a cause on this host blames nobody, and one that is refused blames the peer', async (t) => {
  const [address] = await freeAddresses(1);
  // No interface has this address, so the socket cannot be bound.
  const local = dial(t, address, '192.0.2.1');
  const refused = dial(t, address, undefined);
  await waitFor('the refusal', () => refused.breaks.length > 0);
  assert.equal(refused.breaks[0].isLocal, false);
  assert.deepEqual(local.breaks, []);
  local.link.check(0);
  assert.match(local.breaks[0].reason, /EADDRNOTAVAIL/);
  assert.equal(local.breaks[0].isLocal, true);
});

test('a peer that hangs up before its welcome is dialled again', async (t) => {
  let count = 0;
  const server = createServer((socket) => {
    socket.on('error', () => {}).resume();
    if (++count < 3) socket.destroy();
    else socket.write(encodeWelcome(false, true));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close());
  const { breaks } = dial(t, `127.0.0.1:${server.address().port}`, undefined);
  await waitFor('a third attempt', () => count === 3 || breaks.length > 0);
  assert.deepEqual(breaks, []);
});
