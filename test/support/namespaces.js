import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';

const ip = (...words) => execFileSync('ip', words, { stdio: ['ignore', 'pipe', 'inherit'] });

/** Test hosts on a bridge. Every interface and rule lives in a namespace of its own making. */
export class Hosts {
  #prefix = `mainz-${randomBytes(3).toString('hex')}`;
  #namespaces = [];

  constructor(count) {
    const hub = this.#add('hub');
    ip('-n', hub, 'link', 'add', 'bridge', 'up', 'type', 'bridge');
    for (let i = 0; i < count; i++) {
      const host = this.#add(i);
      ip('-n', hub, 'link', 'add', `port${i}`, 'type', 'veth', 'peer', 'name', 'eth0', 'netns', host);
      ip('-n', hub, 'link', 'set', `port${i}`, 'master', 'bridge', 'up');
      ip('-n', host, 'address', 'add', `${this.address(i)}/24`, 'dev', 'eth0');
      ip('-n', host, 'link', 'set', 'eth0', 'up');
      ip('-n', host, 'link', 'set', 'lo', 'up');
    }
  }

  #add(name) {
    const namespace = `${this.#prefix}-${name}`;
    ip('netns', 'add', namespace);
    this.#namespaces.push(namespace);
    return namespace;
  }

  address(i) {
    return `198.18.0.${i + 1}`;
  }

  /** The words that run a command on a host. */
  on(i) {
    return ['ip', 'netns', 'exec', `${this.#prefix}-${i}`];
  }

  /** Runs `ip` on a host, and returns what it printed. */
  ip(i, ...words) {
    return String(ip('-n', `${this.#prefix}-${i}`, ...words));
  }

  has(i, address) {
    return this.ip(i, '-oneline', 'address').includes(` ${address}/`);
  }

  /** An unplugged host hears nothing and is not heard, though its link stays up. */
  setPlugged(i, isPlugged) {
    this.ip('hub', 'link', 'set', `port${i}`, ...(isPlugged ? ['master', 'bridge'] : ['nomaster']));
  }

  /** Host `to` silently drops what comes from these hosts, and nothing else. */
  dropFrom(to, sources) {
    this.#filter(to, sources, 'drop');
  }

  /** Host `to` answers what these hosts send over TCP with resets, of which its own sockets learn nothing. */
  resetFrom(to, sources) {
    this.#filter(to, sources, 'meta l4proto tcp reject with tcp reset');
  }

  #filter(to, sources, action) {
    const rules = sources.map((from) => `ip saddr ${this.address(from)} ${action};`).join(' ');
    const input = `flush ruleset\ntable ip faults { chain input { type filter hook input priority 0; ${rules} }; }\n`;
    execFileSync('ip', [...this.on(to).slice(1), 'nft', '-f', '-'], { input });
  }

  remove() {
    for (const namespace of this.#namespaces.splice(0)) ip('netns', 'delete', namespace);
  }
}
