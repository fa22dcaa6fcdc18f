import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { libc } from '../../dist/net/libc.js';
import { openUnixSocket } from '../../dist/net/ocfs2/listener.js';
import { launchMainz } from '../cli/command.js';
import { temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';

let standIn;

function compileStandIn() {
  const library = join(temporaryDirectory(), 'control-device.so');
  execFileSync('gcc', ['-shared', '-fPIC', '-o', library, fileURLToPath(new URL('control-device.c', import.meta.url))]);
  return library;
}

/** A `mainz controld` with stand-ins for its kernel's sysfs and control device. */
export class Host {
  constructor(gateway, { stack = 'cman', version = '1.0', flags = [] } = {}) {
    const sysfs = temporaryDirectory();
    this.device = join(sysfs, 'control');
    this.socket = randomUUID();
    writeFileSync(join(sysfs, 'cluster_stack'), `${stack}\n`);
    writeFileSync(join(sysfs, 'max_locking_protocol'), version && `${version}\n`);
    writeFileSync(this.device, '');
    const paths = ['--sysfs', sysfs, '--device', this.device, '--socket', this.socket];
    standIn ??= compileStandIn();
    this.daemon = launchMainz(['controld', '-g', gateway, '--cluster', 'home', ...paths, ...flags], {
      env: { LD_PRELOAD: standIn, DEVICE: this.device },
    });
  }

  async ready() {
    await waitFor(
      'controld',
      () => /serving the cluster/.test(this.daemon.stderr) || this.daemon.child.exitCode !== null,
    );
    assert.equal(this.daemon.child.exitCode, null, this.daemon.stderr);
    return this;
  }

  /** What the kernel has been told. */
  get told() {
    return readFileSync(this.device, 'latin1').split('\n').slice(0, -1);
  }

  connect() {
    return new Client(this.socket);
  }

  async ask(text) {
    const client = this.connect();
    return client.ask(text).finally(() => client.close());
  }

  async mount(uuid, service = 'ocfs2') {
    const client = this.connect();
    assert.ok([0, 114].includes((await client.ask(`MOUNT ocfs2 ${uuid} home /dev/null ${service}`)).code));
    assert.equal((await client.ask(`MRESULT ocfs2 ${uuid} 0 ${service}`)).code, 0);
    client.close();
  }
}

/** Speaks as libo2cb does, at the address that a C program makes: the family, a NUL and the name, with no padding. */
class Client {
  #received = Buffer.alloc(0);

  constructor(name) {
    const [descriptor, address] = [openUnixSocket(), Buffer.from(`\x01\0\0${name}`)];
    assert.equal(libc('int connect(int, void *, int)')(descriptor, address, address.length), 0);
    this.socket = new Socket({ fd: descriptor }).on('error', () => {});
    this.socket.on('data', (chunk) => {
      this.#received = Buffer.concat([this.#received, chunk]);
    });
  }

  send(text) {
    this.socket.write(Buffer.from(text.padEnd(256, '\0'), 'latin1'));
  }

  async #next() {
    await waitFor('a message', () => this.#received.length >= 256);
    const message = this.#received.toString('latin1', 0, 256);
    this.#received = this.#received.subarray(256);
    assert.match(message, /^[^\0]+\0+$/);
    return message.replace(/\0+$/, '');
  }

  /** Resolves with the status code, and with the items if the reply is a list. */
  async ask(text) {
    this.send(text);
    let [message, items] = [await this.#next(), undefined];
    if (message.startsWith('ITEMCOUNT ')) {
      items = [];
      while (items.length < Number(message.slice(10))) items.push(/^ITEM (.+)$/s.exec(await this.#next())[1]);
      message = await this.#next();
    }
    return { code: Number(/^STATUS (\d+) ./.exec(message)[1]), ...(items && { items }) };
  }

  close() {
    this.socket.destroy();
  }
}
