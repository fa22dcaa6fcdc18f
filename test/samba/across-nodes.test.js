import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { needs } from '../support/environment.js';
import { MAINZ, ROOT, SAMBA_PROGRAMS, SambaCluster } from '../support/samba.js';
import { waitFor } from '../support/wait.js';

const skip = needs({ programs: [...SAMBA_PROGRAMS, 'smbstatus', 'smbtorture', 'stdbuf'], root: true });
const CONTENT = 'sixteen letters.';
const LOAD_ROUNDS = 5;

/** An smbclient that stays connected until the test ends. It speaks SMB1, as it can lock in no other dialect. */
class Client {
  output = '';
  loadRounds = 0;
  #child;
  #hasExited = false;

  constructor(t, node) {
    const options = [...node.loginOptions(ROOT), '-m', 'NT1', '--option=client min protocol=NT1'];
    this.#child = spawn('stdbuf', ['-i0', '-o0', 'smbclient', ...options, `//${node.address}/share`], {
      env: node.env,
    });
    for (const stream of [this.#child.stdout, this.#child.stderr])
      stream.on('data', (text) => {
        this.output += text;
      });
    // If it has exited, ask() reports what it printed.
    this.#child.stdin.on('error', () => {});
    this.#child.on('close', () => {
      this.#hasExited = true;
    });
    t.after(() => this.#child.kill('SIGKILL'));
  }

  send(command) {
    this.output = '';
    this.#child.stdin.write(`${command}\n`);
  }

  /** Runs a command that must succeed. Some print nothing, so `pwd` marks the end. */
  async ask(command) {
    this.send(`${command}\npwd`);
    await waitFor(`smbclient to ${command}`, () => {
      if (!this.#hasExited) assert.match(this.output, /Current directory is .*\n/);
      return true;
    });
    assert.equal(this.#hasExited, false, this.output);
    assert.doesNotMatch(this.output, /NT_STATUS_|failed/i);
    return this.output;
  }

  async open(name) {
    return /fnum (\d+)/.exec(await this.ask(`open ${name}`))[1];
  }

  async openAndLock(name) {
    await this.ask('posix');
    const handle = await this.open(name);
    await this.ask(`lock ${handle} w 0 8`);
    return handle;
  }

  /** Reads and overwrites files that all clients share, and changes their directory, until `signal` aborts. */
  async runLoad(name, localFile, signal) {
    const round = [`put ${localFile} written`, 'get read -', `mkdir ${name}`, 'ls written', `rmdir ${name}`];
    for (; !signal.aborted; this.loadRounds++) assert.match(await this.ask(round.join('\n')), new RegExp(CONTENT));
  }
}

describe('SMB clients on different mainz nodes', { skip }, () => {
  let cluster;
  let nodes;
  before(async () => {
    cluster = new SambaCluster();
    nodes = cluster.nodes;
    await cluster.startSambaOnMainz();
  });
  after(() => cluster.close());

  const create = (name) => writeFileSync(join(cluster.share, name), CONTENT);
  const read = async (node, name) => (await node.smbclient(`get ${name} -`)).output;
  const assertLocked = async (node, name) => assert.match(await read(node, name), /NT_STATUS_FILE_LOCK_CONFLICT/);
  const assertReadable = async (node, name) => assert.match(await read(node, name), new RegExp(CONTENT));

  it('obey a share mode', async (t) => {
    create('shared');
    const holder = new Client(t, nodes[0]);
    const handle = await holder.open('shared');
    assert.match((await nodes[1].smbclient('rm shared')).output, /NT_STATUS_SHARING_VIOLATION/);
    await holder.ask(`close ${handle}`);
    await nodes[1].smbclient('rm shared');
    assert.equal(existsSync(join(cluster.share, 'shared')), false);
  });

  it('obey a byte-range lock', async (t) => {
    create('ranged');
    const holder = new Client(t, nodes[1]);
    const handle = await holder.openAndLock('ranged');
    await assertLocked(nodes[2], 'ranged');
    await holder.ask(`unlock ${handle} 0 8`);
    await assertReadable(nodes[2], 'ranged');
  });

  // smbclient never asks for an oplock.
  it('break an oplock', async () => {
    const { passed, output } = await cluster.torture('raw.oplock.exclusive2');
    assert.deepEqual(passed, ['exclusive2'], output);
  });

  it('are notified of a change', async (t) => {
    mkdirSync(join(cluster.share, 'watched'));
    const watcher = new Client(t, nodes[0]);
    watcher.send('notify watched');
    // Nothing says when the watch has reached the other node, so changes go on until one is seen.
    let changes = 0;
    await waitFor('a notification', async () => {
      await nodes[2].smbclient(`mkdir watched/new-${changes++}`);
      return /0001 new-\d+/.test(watcher.output);
    });
  });

  it('all appear in smbstatus on every node', async (t) => {
    for (const [index, node] of nodes.entries()) {
      create(`listed-${index}`);
      await new Client(t, node).open(`listed-${index}`);
    }
    for (const node of nodes) {
      const status = await node.run('smbstatus', ['-s', node.smbConf]);
      for (const index of nodes.keys()) {
        assert.match(status, new RegExp(`^${index}:\\d+ +root .* NT1 `, 'm'));
        assert.match(status, new RegExp(`^${index}:\\d+ .* listed-${index} `, 'm'));
      }
    }
  });

  it('lose their locks only if their own node dies under load, and that node rejoins', async (t) => {
    const clients = nodes.map((node) => new Client(t, node));
    const handles = [];
    for (const [index, client] of clients.entries()) {
      create(`held-${index}`);
      handles.push(await client.openAndLock(`held-${index}`));
    }
    const dead = Number(await nodes[0].ctdb('leader'));
    const [first, second] = [...nodes.keys()].filter((index) => index !== dead);
    create('read');
    const load = new AbortController();
    t.after(() => load.abort());
    const loads = clients.map((client, index) =>
      client.runLoad(`made-${index}`, join(cluster.share, 'read'), load.signal),
    );
    const outcomes = Promise.allSettled(loads);
    const loadGoesOn = (...indexes) => {
      const before = clients.map(({ loadRounds }) => loadRounds);
      const hasGoneOn = (index) => clients[index].loadRounds >= before[index] + LOAD_ROUNDS;
      const progress = waitFor(`load on nodes ${indexes}`, () => load.signal.aborted || indexes.every(hasGoneOn));
      return Promise.race([progress, ...indexes.map((index) => loads[index])]);
    };
    await loadGoesOn(dead, first, second);
    // These reads also move every lock's record to the node that is about to die.
    await assertLocked(nodes[first], `held-${dead}`);
    for (const index of [first, second]) await assertLocked(nodes[dead], `held-${index}`);

    nodes[dead].kill();
    await waitFor('the lock to be freed', async () => (await read(nodes[first], `held-${dead}`)).includes(CONTENT));
    await loadGoesOn(first, second);
    await assertLocked(nodes[first], `held-${second}`);
    await assertLocked(nodes[second], `held-${first}`);

    nodes[dead].start(MAINZ);
    await cluster.healthy();
    await nodes[dead].startSmbd();
    await assertReadable(nodes[dead], `held-${dead}`);
    await loadGoesOn(first, second);
    load.abort();
    await Promise.all([loads[first], loads[second]]);
    assert.equal((await outcomes)[dead].status, 'rejected');
    // A handle dies with its connection, so these unlocks show that the load ran over the first ones.
    for (const index of [first, second]) {
      await assertLocked(nodes[dead], `held-${index}`);
      await clients[index].ask(`unlock ${handles[index]} 0 8`);
      await assertReadable(nodes[dead], `held-${index}`);
    }
  });
});
