import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from '../../dist/index.js';
import { launch, MAIN } from '../cli/command.js';
import { freeAddresses } from './cluster.js';
import { temporaryDirectory } from './environment.js';
import { STATUS_PAUSE_MS, waitFor } from './wait.js';

const HTTP_TIMEOUT_MS = 2000;
const LOG_TAIL_LINES = 15;

/**
 * A `mainz serve` process, with addresses and a data directory that outlast its restarts. Its settings:
 *
 * - `listen`, `gateway`: its addresses. Without `listen` it is a cluster of its own.
 * - `peers` or `join`: lists of addresses.
 * - `dataDir`: a new directory by default, and none if it is null.
 * - `disk`: a SlowDisk or a SmallDisk.
 * - `secret`, `flags`, `env`; `prefix`, the words of a command that runs it; `main`, another build's command.
 * - `args`: the whole command line, in the place of the one that the settings make.
 */
export class Daemon {
  #clients = [];
  #launched;
  /** The exit code or the signal's name, once the last start has ended. */
  exitCode;

  /** It is killed when the test `t` ends, or else when the test file does. */
  constructor(t, settings) {
    this.settings = { dataDir: settings.disk?.dataDir ?? temporaryDirectory(), ...settings };
    t?.after(() => this.dispose());
  }

  get address() {
    return this.settings.listen;
  }

  get gateway() {
    return this.settings.gateway;
  }

  get dataDir() {
    return this.settings.dataDir;
  }

  get pid() {
    return this.#launched.child.pid;
  }

  /** Resolves with `{ code }` when the last start has ended. */
  get ended() {
    return this.#launched.ended;
  }

  get isRunning() {
    return this.#launched !== undefined && this.exitCode === undefined;
  }

  /** All that it has printed since its last start. */
  get log() {
    return this.#launched === undefined ? '' : this.#launched.stdout + this.#launched.stderr;
  }

  #launch(args, { env, ...options } = {}) {
    const { disk, prefix = [], main = MAIN, secret } = this.settings;
    const [program, ...words] = [...prefix, ...(disk?.prefix ?? []), process.execPath, main, ...args];
    return launch(program, words, { env: { MAINZ_SECRET: secret, ...env }, ...options });
  }

  /** Starts the process, and does not wait. The changes to the settings hold for later starts too. */
  start(changes = {}) {
    if (this.isRunning) throw new Error(`the node at ${this.gateway} is running already`);
    Object.assign(this.settings, changes);
    const { listen, gateway, peers, join, dataDir, disk, flags = [], env, args } = this.settings;
    const values = { listen, serve: gateway, 'data-dir': dataDir, join: join?.join(',') };
    if (join === undefined) values.peers = peers?.join(',');
    if (!flags.includes('--shards')) values.shards = '1';
    const words = Object.entries(values).flatMap(([name, value]) => (value ? [`--${name}`, value] : []));
    this.exitCode = undefined;
    this.#launched = this.#launch(args ?? ['serve', ...words, ...flags], { env: { ...disk?.env, ...env } });
    this.#launched.ended.then(({ code }) => {
      this.exitCode = code;
    });
    return this;
  }

  signal(name) {
    this.#launched.child.kill(name);
  }

  /** SIGSTOP, and a wait until every thread has stopped, which on a busy machine takes a while. */
  freeze() {
    this.signal('SIGSTOP');
    const tasks = `/proc/${this.pid}/task`;
    const hasStopped = (task) => /^State:\s+T/m.test(readFileSync(join(tasks, task, 'status'), 'utf8'));
    return waitFor('the node to freeze', () => readdirSync(tasks).every(hasStopped));
  }

  /** Waits for it to end, and gives the exit code or the signal's name. */
  async exited(timeoutMs) {
    await untilOrLogs([this], 'the node to exit', () => !this.isRunning, timeoutMs);
    return this.exitCode;
  }

  stop(signal = 'SIGTERM', timeoutMs = undefined) {
    if (this.isRunning) this.signal(signal);
    return this.exited(timeoutMs);
  }

  kill() {
    return this.stop('SIGKILL');
  }

  /** Stops it in good order if it runs, and starts it. */
  async restart(changes) {
    await this.stop();
    return this.start(changes);
  }

  /** Empties the data directory, as a new disk would. */
  wipe() {
    const path = this.settings.disk?.outsidePath ?? this.dataDir;
    for (const name of readdirSync(path)) rmSync(join(path, name), { recursive: true });
  }

  /** Waits for the pattern in the log, and gives the match. */
  logged(pattern, timeoutMs) {
    return untilOrLogs([this], `${pattern} in the log`, () => pattern.exec(this.log), timeoutMs);
  }

  /** An HTTP request to its gateway, with the secret. */
  http(path, { headers, ...options } = {}) {
    const { secret } = this.settings;
    return fetch(`http://${this.gateway}${path}`, {
      signal: AbortSignal.timeout(HTTP_TIMEOUT_MS),
      headers: { ...(secret && { authorization: `Bearer ${secret}` }), ...headers },
      ...options,
    });
  }

  /** Its status, or undefined if it gives none. */
  async status() {
    try {
      const response = await this.http('/v1/status');
      const body = await response.json();
      return response.ok ? body : undefined;
    } catch {
      return undefined;
    }
  }

  async isReady() {
    try {
      const response = await this.http('/readyz');
      await response.arrayBuffer();
      return response.ok;
    } catch {
      return false;
    }
  }

  untilReady(timeoutMs) {
    return untilOrLogs([this], 'the node to be ready', () => this.isReady(), timeoutMs, STATUS_PAUSE_MS);
  }

  /** A client of this node alone, which is closed with it. */
  async connect(options) {
    const client = await connect(this.gateway, { secret: this.settings.secret, ...options });
    this.#clients.push(client);
    return client;
  }

  /** A database through a new client. */
  async attach(name, options) {
    return (await this.connect()).attach(name, options);
  }

  /** Runs a command against its gateway, with its disk in sight, and gives `{ code, stdout, stderr }`. */
  run(args, { env, ...options } = {}) {
    return this.#launch(args, { env: { MAINZ_GATEWAY: this.gateway, ...env }, ...options }).ended;
  }

  async dispose() {
    await this.kill();
    await Promise.allSettled(this.#clients.splice(0).map((client) => client.close()));
  }
}

/** As `waitFor`, but a failure shows the end of these nodes' logs. */
export async function untilOrLogs(nodes, what, probe, timeoutMs, pauseMs) {
  try {
    return await waitFor(what, probe, timeoutMs, pauseMs);
  } catch (error) {
    const tails = nodes.map(({ address, gateway, exitCode, log }) => {
      const tail = log.trim().split('\n').slice(-LOG_TAIL_LINES).join('\n');
      return `--- ${address ?? gateway}${exitCode === undefined ? '' : `, ended with ${exitCode}`}\n${tail}`;
    });
    throw new Error([error.message, ...tails].join('\n'), { cause: error });
  }
}

/** Waits until these nodes are ready, and are all the active nodes of one recovered generation. Gives a status. */
export function untilFormed(nodes, timeoutMs) {
  const probe = async () => {
    const statuses = await Promise.all(nodes.map((each) => each.status()));
    const isFormed = (status) =>
      status?.serving &&
      // The first release does not say.
      status.ready !== false &&
      !status.recovering &&
      status.generation === statuses[0].generation &&
      status.nodes.filter(({ active }) => active).length === nodes.length;
    return statuses.every(isFormed) && statuses[0];
  };
  return untilOrLogs(nodes, `a cluster of ${nodes.length}`, probe, timeoutMs, STATUS_PAUSE_MS);
}

/** The one of these nodes that leads. */
export function leaderOf(nodes) {
  return untilOrLogs(nodes, 'a leader', async () => {
    const statuses = await Promise.all(nodes.map((each) => each.status()));
    return nodes.find((_, i) => statuses[i]?.serving && statuses[i].leader === statuses[i].self);
  });
}

/** A node on free ports, not yet started. */
export async function daemon(t, settings = {}) {
  const [listen, gateway] = await freeAddresses(2);
  return new Daemon(t, { listen, gateway, ...settings });
}

/** Founders in the order of their ids, not yet started. `settings` are those of all, or a function of the index. */
export async function founders(t, settings = {}, count = 3) {
  const addresses = await freeAddresses(2 * count);
  const peers = addresses.slice(0, count).sort();
  const settingsOf = typeof settings === 'function' ? settings : () => settings;
  return peers.map((listen, i) => new Daemon(t, { listen, gateway: addresses[count + i], peers, ...settingsOf(i) }));
}

/** Founders that have formed their cluster. */
export async function daemonCluster(t, settings, count) {
  const nodes = await founders(t, settings, count);
  for (const node of nodes) node.start();
  await untilFormed(nodes);
  return nodes;
}
