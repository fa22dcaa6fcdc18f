import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { appendFileSync, chmodSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Daemon } from '../../dist/bench/peers/daemon.js';
import { temporaryDirectory } from './environment.js';
import { waitFor } from './wait.js';

export const STOCK = ['ctdbd', '-i'];
export const MAINZ = [process.execPath, fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url)), 'ctdbd'];
export const SAMBA_PROGRAMS = ['ctdb', 'smbd', 'smbpasswd', 'smbclient'];
export const ROOT = { name: 'root', password: 'secret' };

const NODE_COUNT = 3;
const SMB_PORT = '4445';
const PROGRAM_TIMEOUT_MS = 120_000;
const FOLDERS = 'run var events/legacy volatile persistent state smb/private smb/lock smb/state smb/cache smb/ncalrpc';

let nextSubnet = randomInt(256);

/** Three nodes on loopback, each with a ctdbd or its stand-in, and an smbd if asked. */
export class SambaCluster {
  #cleanUps = [];
  /** What the classes in bench/peers need of their owner. */
  scope = { defer: (cleanUp) => this.#cleanUps.push(cleanUp), temporaryFolder: temporaryDirectory };
  directory = temporaryDirectory();
  share = join(this.directory, 'share');

  /** `addresses` are for nodes that do not run on loopback. */
  constructor({ addresses, hasClusterLock = true } = {}) {
    this.hasClusterLock = hasClusterLock;
    mkdirSync(this.share);
    // Users other than root must reach the share.
    chmodSync(this.directory, 0o755);
    chmodSync(this.share, 0o777);
    // ctdbd's port is fixed, so clusters keep apart by address.
    const prefix = `127.${1 + (process.pid % 250)}.${nextSubnet++ % 256}`;
    this.addresses = addresses ?? Array.from({ length: NODE_COUNT }, (_, index) => `${prefix}.${index + 1}`);
    this.nodes = this.addresses.map((_, index) => new SambaNode(this, index));
  }

  /** Adds a node to every nodes file, and returns it. It is not started. */
  listNewNode() {
    const index = this.addresses.length;
    this.addresses.push(this.addresses[0].replace(/\d+$/, index + 1));
    for (const { base } of this.nodes) appendFileSync(join(base, 'nodes'), `${this.addresses[index]}\n`);
    return new SambaNode(this, index);
  }

  async start(command) {
    for (const node of this.nodes) node.start(command);
    await this.healthy();
  }

  async healthy() {
    for (const node of this.nodes) {
      await node.daemon.waitUntil('healthy', async () => {
        await node.ctdb('nodestatus', 'all');
        assert.match(await node.ctdb('status'), /Recovery mode:NORMAL/);
      });
    }
  }

  /** Starts every smbd. ROOT must have been added. */
  async startSmbd() {
    await Promise.all(this.nodes.map((node) => node.startSmbd()));
  }

  async startSambaOnMainz() {
    await this.start(MAINZ);
    await this.nodes[0].addUser(ROOT);
    await this.startSmbd();
  }

  /** Shuts every node down in good order. */
  async stop() {
    for (const node of this.nodes) node.smbd?.signal('SIGKILL');
    const pids = await Promise.all(this.nodes.map((node) => node.ctdb('getpid')));
    for (const pid of pids) process.kill(Number(pid), 'SIGTERM');
    await waitFor('the daemons to exit', () => pids.every((pid) => !existsSync(`/proc/${Number(pid)}`)));
    for (const node of this.nodes) node.kill();
  }

  close() {
    for (const cleanUp of this.#cleanUps.splice(0).reverse()) cleanUp();
  }

  /** Runs an smbtorture suite or test. One that opens several SMB1 connections takes the nodes in turn. */
  async torture(name, share = 'share') {
    const shares = this.addresses.map((address) => `//${address}/${share}`);
    const list = join(this.directory, `${share}.unclist`);
    writeFileSync(list, `${shares.join('\n')}\n`);
    const { output } = await this.nodes[0].attempt('smbtorture', [
      ...this.nodes[0].loginOptions(ROOT),
      `--unclist=${list}`,
      `--basedir=${this.directory}`,
      '--option=torture:samba3=yes',
      '--option=torture:sharedelay=100000',
      shares[0],
      name,
    ]);
    return { output, passed: Array.from(output.matchAll(/^success: (.*)$/gm), (match) => match[1]) };
  }
}

class SambaNode {
  #cluster;

  constructor(cluster, index) {
    this.#cluster = cluster;
    this.address = cluster.addresses[index];
    this.base = join(cluster.directory, `node.${index}`);
    this.socketPath = join(this.base, 'run/ctdbd.socket');
    this.smbConf = join(this.base, 'smb.conf');
    this.env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin`, CTDB_TEST_MODE: 'yes', CTDB_BASE: this.base };
    for (const folder of FOLDERS.split(' ')) mkdirSync(join(this.base, folder), { recursive: true });
    writeFileSync(join(this.base, 'nodes'), `${cluster.addresses.join('\n')}\n`);
    writeFileSync(join(this.base, 'notify.sh'), '#!/bin/sh\nexit 0\n', { mode: 0o755 });
    writeFileSync(join(this.base, 'ctdb.conf'), ctdbConfiguration(cluster, this));
    // Otherwise the stock daemon sits out ten seconds after each recovery.
    writeFileSync(join(this.base, 'ctdb.tunables'), 'RerecoveryTimeout=1\n');
    writeFileSync(this.smbConf, smbConfiguration(cluster, this));
  }

  start(command) {
    this.daemon = new Daemon(this.#cluster.scope, command, join(this.base, 'daemon.log'), this.env);
  }

  async startSmbd() {
    const command = ['smbd', '--foreground', '--no-process-group', '-s', this.smbConf];
    this.smbd = new Daemon(this.#cluster.scope, command, join(this.base, 'smbd.log'), this.env);
    await this.smbd.waitUntil('serving', async () => {
      const { ok, output } = await this.smbclient('ls');
      assert.ok(ok, output);
    });
  }

  /** As a power cut would: the daemon goes first, so that smbd cannot tidy up through it. */
  kill() {
    this.daemon.signal('SIGKILL');
    this.smbd?.signal('SIGKILL');
  }

  /** Runs a program on this node, which may fail. */
  attempt(program, args, input = '') {
    return new Promise((resolve) => {
      const options = { env: this.env, timeout: PROGRAM_TIMEOUT_MS, maxBuffer: 2 ** 26 };
      const child = execFile(program, args, options, (error, stdout, stderr) =>
        resolve({ ok: !error, code: error ? (error.code ?? error.signal) : 0, stdout, output: stdout + stderr }),
      );
      // A program need not read its input.
      child.stdin.on('error', () => {}).end(input);
    });
  }

  /** Runs a program on this node, which must succeed, and returns what it printed. */
  async run(program, args, input) {
    const { ok, code, stdout, output } = await this.attempt(program, args, input);
    assert.ok(ok, `${program} ${args.join(' ')} ended with ${code}: ${output}`);
    return stdout;
  }

  ctdb(...args) {
    return this.run('ctdb', args);
  }

  /** `name` must be a Unix account. */
  addUser({ name, password }) {
    return this.run('smbpasswd', ['-c', this.smbConf, '-s', '-a', name], `${password}\n${password}\n`);
  }

  loginOptions({ name, password }) {
    return ['-s', this.smbConf, '-p', SMB_PORT, '-U', `${name}%${password}`];
  }

  smbclient(commands, { user = ROOT, share = 'share' } = {}) {
    return this.attempt('smbclient', [...this.loginOptions(user), `//${this.address}/${share}`, '-c', commands]);
  }
}

function ctdbConfiguration({ directory, hasClusterLock }, { base, address }) {
  return `[logging]
  location = file:${base}/daemon.log
  log level = NOTICE
[cluster]
  ${hasClusterLock ? `cluster lock = ${directory}/cluster.lock` : ''}
  node address = ${address}
[database]
  volatile database directory = ${base}/volatile
  persistent database directory = ${base}/persistent
  state database directory = ${base}/state
[legacy]
  realtime scheduling = false
`;
}

// The nodes share one kernel. Its locks and notifications are off, so that only the cluster can carry them.
function smbConfiguration({ share }, { base, address, socketPath }) {
  return `[global]
  clustering = yes
  ctdbd socket = ${socketPath}
  netbios name = CLUSTER
  server role = standalone server
  interfaces = ${address}/8
  bind interfaces only = yes
  smb ports = ${SMB_PORT}
  disable netbios = yes
  load printers = no
  disable spoolss = yes
  server min protocol = NT1
  registry shares = yes
  kernel change notify = no
  posix locking = no
  private dir = ${base}/smb/private
  lock directory = ${base}/smb/lock
  state directory = ${base}/smb/state
  cache directory = ${base}/smb/cache
  pid directory = ${base}/run
  ncalrpc dir = ${base}/smb/ncalrpc
  log file = ${base}/smbd.log
[share]
  path = ${share}
  read only = no
`;
}
