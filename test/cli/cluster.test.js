import assert from 'node:assert/strict';
import { test } from 'node:test';
import { freePorts } from '../../dist/net/free-ports.js';
import { waitFor } from '../support/wait.js';
import { serve } from './command.js';

const peers = (await freePorts(3)).map((port) => `127.0.0.1:${port}`);
const nodes = await Promise.all(peers.map((listen) => serve(['--listen', listen, '--peers', peers.join()])));
const [first, second, third] = nodes;

const status = async () => JSON.parse((await first.run(['status', '--json'])).stdout);
const thirdNode = async () => (await status()).nodes.find(({ address }) => address === peers[2]);
const becomes = (state) => waitFor(`the third node to be ${state}`, async () => (await thirdNode()).state === state);
const allWell = () => waitFor('every node to be ok', async () => (await first.run(['status'])).code === 0);

async function administer(node, ...args) {
  const { code, stderr } = await node.run(args);
  assert.deepEqual([code, stderr], [0, '']);
}

test('status lists the nodes', async () => {
  await allWell();
  const { stdout } = await first.run(['status']);
  for (const peer of peers) assert.match(stdout, new RegExp(`${peer} +ok `));
});

test('recover starts a new generation', async () => {
  const { generation } = await status();
  await administer(first, 'recover');
  assert.ok((await status()).generation > generation);
});

test('a node is addressed by default, by id or by address', async () => {
  const { id } = await thirdNode();
  for (const [state, through, change, undo] of [
    ['disabled', third, ['disable'], ['enable']],
    ['stopped', first, ['stop', `${id}`], ['continue', `${id}`]],
    ['banned', first, ['ban', peers[2], '--for', '10m'], ['unban', peers[2]]],
  ]) {
    await administer(through, ...change);
    await becomes(state);
    assert.equal((await first.run(['status'])).code, 1);
    await administer(through, ...undo);
    await allWell();
  }
  const { code, stderr } = await first.run(['stop', 'stranger']);
  assert.equal(code, 64);
  assert.match(stderr, /stranger/);
});

test('a node hands its records over on SIGTERM, and can then be removed', async () => {
  await administer(third, 'put', 'owned', 'by the third');
  third.server.child.kill('SIGTERM');
  assert.equal((await third.server.ended).code, 0);
  assert.equal((await first.run(['get', 'owned'])).stdout, 'by the third');
  await administer(first, 'remove', peers[2]);
  await waitFor('the removal', async () => (await thirdNode()) === undefined);
});

test('status says why a node in the minority is not serving', async () => {
  second.server.child.kill('SIGKILL');
  await waitFor('the lease to lapse', async () => !(await status()).serving);
  const { code, stdout } = await first.run(['status']);
  assert.equal(code, 2);
  assert.match(stdout, /is not serving: (?!it gave no reason)\S/);
});
