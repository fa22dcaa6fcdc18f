// What a program or a script of the first release may do. Each part goes through two nodes, so it crosses the cluster.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { launch } from '../cli/command.js';
import { code, text } from '../support/cluster.js';
import { daemonCluster } from '../support/daemons.js';
import { temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';

export const SECRET = 'the secret of a cluster that outlives its releases';
const FUNCTIONS = ['--functions', fileURLToPath(new URL('../records/functions.js', import.meta.url))];
/** More than one message to a gateway holds. */
const LARGE = Buffer.alloc(3 << 20, 'large');

export const clusterOf = (t, { main }, flags = []) =>
  daemonCluster(t, { main, secret: SECRET, flags: [...FUNCTIONS, ...flags] });

export async function clientOf(t, { library }, node) {
  const client = await library.connect(node.gateway, { secret: SECRET });
  t.after(() => client.close());
  return client;
}

export async function contentsOf(database) {
  const contents = {};
  for await (const [key, value] of database.traverse()) contents[text(key)] = text(value);
  return contents;
}

const attachBoth = (clients, name, options) => Promise.all(clients.map((client) => client.attach(name, options)));

const CALLS = {
  async records(clients, name) {
    const [a, b] = await attachBoth(clients, name);
    await Promise.all([a.store('x', '1'), a.store('empty', ''), a.store('large', LARGE)]);
    assert.ok(LARGE.equals(await b.fetch('large')));
    await b.delete('large');
    for (let i = 0; i < 5; i++) assert.equal(text(await b.fetch('x')), '1');
    await a.store('x', '2');
    assert.deepEqual(await contentsOf(b), { x: '2', empty: '' });
    await assert.rejects(a.store('huge', Buffer.alloc(17 << 20)), code('TOO_LARGE'));
  },

  async locks(clients, name) {
    const [a, b] = await attachBoth(clients, name);
    const held = await a.fetchLocked('x', { leaseMs: 10_000 });
    await held.store('held');
    await assert.rejects(b.fetchLocked('x', { timeoutMs: 0 }), code('BUSY'));
    await assert.rejects(b.store('x', 'late', { timeoutMs: 50 }), code('TIMEOUT'));
    await assert.rejects(b.fetchLocked('x', { signal: AbortSignal.timeout(50) }), { name: 'TimeoutError' });
    await waitFor('the lock to be listed', async () =>
      (await clients[1].locks()).some(({ database, key, holder }) => database === name && key === 'x' && holder),
    );
    const waiting = b.fetchLocked('x');
    await held.storeUnlock('passed on');
    const next = await waiting;
    assert.deepEqual([text(next.value), next.fence > held.fence], ['passed on', true]);
    await next.deleteUnlock();
    await a.withLocks(['y', 'x'], ([y, x]) => y.store(`x is ${x.value}`));
    assert.equal(await b.withLock('y', ({ value }) => text(value)), 'x is undefined');
  },

  async functions(clients, name) {
    const [a, b] = await attachBoth(clients, name);
    for (let sum = 1; sum <= 10; sum++) assert.equal(text(await (sum === 1 ? a : b).call('n', 'add', '1')), `${sum}`);
    await assert.rejects(a.call('n', 'vandalise'), code('CONDITION_FAILED'));
    await a.conditionalAppend('room', 'hasRoom', 'ab');
    await assert.rejects(b.conditionalAppend('room', 'hasRoom', 'c'), code('CONDITION_FAILED'));
    let isTriggered = false;
    const stop = await b.onTrigger('room', () => {
      isTriggered = true;
    });
    const waiting = b.conditionalAppend('room', 'hasRoom', 'c', { wait: true });
    await a.removeAndTrigger('room', 'remove', 'a');
    await Promise.all([waiting, waitFor('the trigger', () => isTriggered)]);
    stop();
    assert.equal(text(await a.fetch('room')), 'bc');
  },

  async watches(clients, name) {
    const [a, b] = await attachBoth(clients, name);
    const watch = b.watch('x');
    assert.deepEqual(await watch.next(), { done: false, value: undefined });
    await a.store('x', 'changed');
    for await (const value of watch) if (text(value) === 'changed') return;
    assert.fail('the watch has ended');
  },

  async transactions(clients, name) {
    const [a, b] = await attachBoth(clients, name, { persistent: true });
    await a.store('large', LARGE);
    assert.ok(LARGE.equals(await b.fetch('large')));
    await b.delete('large');
    const add = async (transaction) => transaction.store('n', `${Number(text(await transaction.fetch('n')) ?? 0) + 1}`);
    await Promise.all([a, b, a, b].map((database) => database.transaction(add)));
    const failing = a.transaction(async (transaction) => {
      transaction.delete('n');
      assert.deepEqual(await contentsOf(transaction), {});
      throw new Error('undone');
    });
    await assert.rejects(failing, /undone/);
    assert.deepEqual(await contentsOf(b), { n: '4' });
  },

  async messages([a, b]) {
    const heard = [];
    const stop = await b.onMessage(7n, (data, { from }) => heard.push([text(data), from]));
    const [from, to] = await Promise.all([a, b].map(async (client) => (await client.status()).self));
    await a.send('all', 7n, 'to all');
    await a.send(to, 7n, 'to one');
    await waitFor('two messages', () => heard.length === 2);
    stop();
    assert.deepEqual(heard, [
      ['to all', from],
      ['to one', from],
    ]);
  },

  async groups([a, b], name) {
    const changes = [];
    const first = await a.joinGroup(name, {
      data: 'a',
      onChange: ({ kind, member }) => changes.push(`${text(member.data)} ${kind}`),
    });
    const second = await b.joinGroup(name, { data: 'b' });
    assert.deepEqual(
      (await b.groupMembers(name)).map(({ data }) => text(data)),
      ['a', 'b'],
    );
    await second.leave();
    await first.leave();
    await waitFor('four changes', () => changes.length === 4);
    assert.deepEqual(changes, ['a joined', 'b joined', 'b left', 'a left']);
  },

  async files(clients, _, { Access, Share, openFileLocks }) {
    const [a, b] = await Promise.all(clients.map((client) => openFileLocks(client)));
    const id = { dev: 1, ino: 42 };
    const mode = { access: Access.readData | Access.writeData, share: Share.all };
    const breaks = [];
    const first = await a.open(id, { ...mode, oplock: 'batch', onBreak: (to) => breaks.push(to) });
    const second = await b.open(id, mode);
    assert.deepEqual(breaks, ['level2']);
    await assert.rejects(b.open(id, { ...mode, share: 0 }), { reason: 'SHARING_VIOLATION' });
    await first.lock(0, 100, { exclusive: true });
    await assert.rejects(second.checkRead(50, 1), { reason: 'RANGE_CONFLICT' });
    await Promise.all([a.close(), b.close()]);
  },

  async administration([a, b]) {
    const before = await a.status();
    const recovered = new Promise((resolve) => b.once('recoveryFinished', resolve));
    await a.administer({ action: 'recover' });
    assert.ok((await recovered).generation > before.generation);
    await assert.rejects(a.administer({ action: 'disable', node: 'nobody' }), code('INVALID'));
    assert.ok(Array.isArray(await a.hotKeys()));
    assert.deepEqual([before.serving, before.nodes.length, typeof before.local.entries], [true, 3, 'number']);
  },
};

/** Makes every kind of call with a build's library, through these two nodes. */
export async function makeEveryCall(t, { library, files }, nodes, options = {}) {
  await assert.rejects(library.connect(nodes[0].gateway, { secret: 'wrong' }), code('UNAUTHORIZED'));
  const clients = await Promise.all(
    nodes.map(({ gateway }) => library.connect(gateway, { secret: SECRET, ...options })),
  );
  try {
    for (const [kind, call] of Object.entries(CALLS))
      await t.test(kind, { timeout: 30_000 }, () => call(clients, randomUUID(), files));
  } finally {
    await Promise.all(clients.map((client) => client.close()));
  }
}

/** Runs a build's command against a node, expects an exit code, and gives what it printed. */
export function commandOf({ main }, node) {
  return async (words, expectedCode = 0) => {
    const env = { MAINZ_GATEWAY: node.gateway, MAINZ_SECRET: SECRET };
    const { code, stdout, stderr } = await launch(process.execPath, [main, ...words], { env }).ended;
    assert.equal(code, expectedCode, `mainz ${words.join(' ')}\n${stdout}${stderr}`);
    return stdout;
  };
}

export async function runEveryCommand(build, node) {
  const mainz = commandOf(build, node);
  const records = async () => {
    await mainz(['put', 'key', 'value']);
    assert.equal(await mainz(['get', 'key']), 'value');
    await mainz(['delete', 'key']);
    await mainz(['get', 'key'], 1);
    assert.match(await mainz(['lock', 'key', '--', 'sh', '-c', 'echo $MAINZ_FENCE']), /^\d+\n$/);
    await mainz(['lock', 'key', '--', process.execPath, build.main, 'lock', '-n', '-E', '9', 'key', '--', 'true'], 9);
    for (const words of [['locks'], ['ip'], ['scripts']]) await mainz(words);
    await mainz(['status', '--secret', 'wrong'], 77);
  };
  const backups = async () => {
    const [saved, restored] = await Promise.all(
      ['saved', 'restored'].map((name) => node.attach(name, { persistent: true })),
    );
    await Promise.all([saved.store('kept', 'yes'), restored.store('dropped', 'yes')]);
    const path = join(temporaryDirectory(), 'backup');
    await mainz(['backup', 'saved', path]);
    await mainz(['restore', 'restored', path]);
    assert.deepEqual(await contentsOf(restored), { kept: 'yes' });
    await mainz(['disable', '1']);
    assert.match(await mainz(['status'], 1), /is serving[^]* disabled /);
    await mainz(['enable', '1']);
  };
  await Promise.all([records(), backups()]);
  assert.equal(JSON.parse(await mainz(['status', '--json'])).nodes.length, 3);
}
