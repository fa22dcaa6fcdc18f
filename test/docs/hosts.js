import assert from 'node:assert/strict';
import { once } from 'node:events';
import { copyFileSync, existsSync, mkdirSync, readFileSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { delimiter, join } from 'node:path';
import { text } from 'node:stream/consumers';
import { launch } from '../cli/command.js';
import { freeAddresses } from '../support/cluster.js';
import { Daemon, untilOrLogs } from '../support/daemons.js';
import { temporaryDirectory } from '../support/environment.js';

const FOLDERS = ['bin', 'etc/mainz', 'etc/systemd/system', 'global', 'root', 'run', 'var/backups'];
const HOST_PATH = /(?<![\w/])\/(?:etc|run|var\/backups)\//g;

/**
 * A host on which a build is installed as the manual says, in a folder of its own. It stands in for systemd: it runs the
 * unit's commands with the unit's variables, and follows its rules for restarts. Its `mainz.tgz` is a link to a build.
 */
export class Host {
  root = temporaryDirectory();
  /** Whether systemd runs the node, or is about to restart it. */
  isActive = false;
  /** Variables for the operator's shell. */
  env = {};
  #earlierLogs = '';
  #starting = undefined;

  /** `peers` are what stands for 10.0.0.1 and the following. */
  constructor(t, { build, peers, index, gateway, secret, disk }) {
    this.peers = peers;
    // Before the node's own, so that it is not restarted.
    t.after(() => {
      this.isActive = false;
    });
    this.node = new Daemon(t, { listen: peers[index], gateway, secret, disk });
    for (const folder of FOLDERS) mkdirSync(this.path(folder), { recursive: true });
    symlinkSync(build.folder, this.path('global/mainz'));
    copyFileSync(join(build.folder, 'deploy/mainz.service'), this.path('etc/systemd/system/mainz.service'));
    const sample = readFileSync(join(build.folder, 'deploy/mainz.conf'), 'utf8')
      .replace(/^listen = .*/m, `listen = ${peers[index]}\nshards = 1`)
      .replace(/^peers = .*/m, `peers = ${peers}`);
    writeFileSync(this.path('etc/mainz/mainz.conf'), this.localise(sample));
    writeFileSync(this.path('etc/mainz/secret'), `${secret}\n`, { mode: 0o600 });
    this.#writePrograms();
    const manager = createServer((request, response) => this.#answer(request, response));
    this.listening = once(manager.listen(this.path('run/systemd')), 'listening');
    t.after(() => manager.close().closeAllConnections());
  }

  path(relative) {
    return join(this.root, relative);
  }

  /** Puts this host's paths and addresses in the place of the manual's. */
  localise(words) {
    return words
      .replace(HOST_PATH, (path) => this.root + path)
      .replaceAll('/var/lib/mainz', this.node.dataDir)
      .replaceAll('127.0.0.1:4380', this.node.gateway)
      .replace(/10\.0\.0\.(\d)(?::4379)?/g, (_, number) => this.peers[number - 1] ?? this.peers[0]);
  }

  #writePrograms() {
    const ask = (name) =>
      `exec curl -sS --fail-with-body --unix-socket ${this.path('run/systemd')} --data "${name} $*" http://localhost/`;
    const programs = {
      mainz: `exec "${process.execPath}" ${this.path('global/mainz/dist/cli/main.js')} "$@"`,
      systemctl: ask('systemctl'),
      journalctl: ask('journalctl'),
      setpriv: 'test "$1 $2 $3 $4 $5" = "--reuid mainz --regid mainz --init-groups" && shift 5 && exec "$@"',
      npm: `case "$1 $2" in
        "root --global") echo ${this.path('global')} ;;
        "install --global") ln -sfn "$(readlink "$3")" ${this.path('global/mainz')} ;;
        *) exit 1 ;;
      esac`,
    };
    for (const [name, script] of Object.entries(programs))
      writeFileSync(this.path(`bin/${name}`), `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  }

  /** Starts commands in root's shell, which ends at the first that fails. */
  shell(script) {
    const { disk } = this.node.settings;
    const [program, ...words] = [
      ...(disk?.prefix ?? []),
      'bash',
      '-ec',
      `cd ${this.path('root')}\n${this.localise(script)}`,
    ];
    const PATH = this.path('bin') + delimiter + process.env.PATH;
    return launch(program, words, { env: { ...disk?.env, PATH, MAINZ_GATEWAY: this.node.gateway, ...this.env } });
  }

  get journal() {
    return this.#earlierLogs + this.node.log;
  }

  async #answer(request, response) {
    const commands = {
      'journalctl -u mainz': () => this.journal,
      'systemctl daemon-reload': () => {},
      'systemctl start mainz': () => this.#start(),
      'systemctl start --no-block mainz': () => {
        this.#start().catch(() => {});
      },
      'systemctl stop mainz': () => this.#stop(),
      'systemctl reload mainz': () => this.#execute('ExecReload'),
    };
    try {
      response.end(await commands[await text(request)]());
    } catch (error) {
      response.writeHead(500).end(error.message);
    }
  }

  #unit(key) {
    const unit = this.localise(readFileSync(this.path('etc/systemd/system/mainz.service'), 'utf8'));
    return [...unit.matchAll(new RegExp(`^${key}=(.*)$`, 'gm'))].map(([, value]) => value);
  }

  #variables() {
    // A minus makes a file optional, and the files outweigh the unit's own lines.
    const files = this.#unit('EnvironmentFile').filter((path) => !path.startsWith('-') || existsSync(path.slice(1)));
    const lines = files.flatMap((path) => readFileSync(path.replace(/^-/, ''), 'utf8').trim().split('\n'));
    return Object.fromEntries([...this.#unit('Environment'), ...lines].map((line) => line.split('=')));
  }

  async #execute(key) {
    for (const line of this.#unit(key)) {
      const [program, ...words] = line.replace(/^\+/, '').replace('$MAINPID', this.node.pid).split(' ');
      assert.equal((await launch(program, words).ended).code, 0, line);
    }
  }

  #start() {
    if (!this.isActive) this.#starting = this.#run();
    return this.#starting;
  }

  async #run() {
    const { node } = this;
    this.isActive = true;
    this.#earlierLogs = this.journal;
    const [, ...args] = this.#unit('ExecStart')[0].split(' ');
    const main = realpathSync(this.path('global/mainz/dist/cli/main.js'));
    node.start({ main, args, env: { MAINZ_SECRET: undefined, ...this.#variables() } });
    node.ended.then(({ code }) => this.#onExit(code));
    // The node prints this when it sends READY=1.
    await untilOrLogs([node], 'the start', () => /^Serving at/m.test(node.log) || !node.isRunning, 60_000);
    assert.ok(node.isRunning, node.log);
    await this.#execute('ExecStartPost');
  }

  #onExit(code) {
    assert.deepEqual(this.#unit('Restart'), ['on-failure']);
    const isFinal = code === 0 || this.#unit('RestartPreventExitStatus').join(' ').split(' ').includes(`${code}`);
    if (isFinal) this.isActive = false;
    const restart = () => this.isActive && !this.node.isRunning && this.#run().catch(() => {});
    if (this.isActive) setTimeout(restart, 1000 * this.#unit('RestartSec')[0]);
  }

  async #stop() {
    this.isActive = false;
    await this.node.stop();
  }

  async losePower() {
    this.isActive = false;
    await this.node.kill();
  }
}

/** Hosts in the order of their nodes' ids, installed and not started. */
export async function installHosts(t, build, secret, disks) {
  const addresses = await freeAddresses(2 * disks.length);
  const peers = addresses.slice(0, disks.length).sort();
  const hosts = disks.map(
    (disk, index) => new Host(t, { build, peers, index, gateway: addresses[disks.length + index], secret, disk }),
  );
  await Promise.all(hosts.map(({ listening }) => listening));
  return hosts;
}
