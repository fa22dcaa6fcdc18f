import type { Socket } from 'node:net';
import type { MainzError } from '../../api/errors.js';
import type { Membership } from '../../engine/cluster/membership.js';
import type { Message } from '../../engine/cluster/messages.js';
import { findNode } from '../../engine/cluster/view.js';
import { ControlDialler } from '../../net/peers/control-dialler.js';
import { ControlListener } from '../../net/peers/control-listener.js';
import type { ControlSettings } from '../../net/peers/hello.js';
import type { Log } from './log.js';

const SEED_INTERVAL_MS = 200;
const REMEMBERED_MAX = 1024;

/** Joins the cluster protocol to the links between coordinators, and knows where each node is. */
export class Peers {
  private readonly dialler: ControlDialler;
  private readonly listener: ControlListener;
  /** What nodes have said of themselves, which is newer than any view. */
  private readonly addresses = new Map<string, string>();
  /** The last trouble with each address, so that it is logged once. */
  private readonly troubles = new Map<string, string>();
  private seedIndex = 0;
  private seededAtMs = -Infinity;

  constructor(
    private readonly settings: ControlSettings,
    /** Addresses to try while the node has no other way to its cluster. */
    private readonly seeds: readonly string[],
    private readonly membership: Membership,
    log: Log,
    onFatal: (error: MainzError) => void,
    trustsRefusal: boolean,
  ) {
    this.listener = new ControlListener(settings, {
      onHello: ({ name, address, incarnation }) => {
        remember(this.addresses, name, address);
        this.dialler.dropUnless(address, incarnation);
        membership.greet();
      },
      onMessage: (from, message) => membership.receive(from, message),
    });
    this.dialler = new ControlDialler(settings, {
      onLinked: ({ name, address, cluster }) => {
        settings.hello.cluster ??= cluster;
        remember(this.addresses, name, address);
        this.troubles.delete(address);
        membership.greet();
      },
      onTrouble: (address, { message, code }) => {
        const node = membership.node.newest.nodes.find((listed) => listed.address === address);
        if (trustsRefusal && code === 'ECONNREFUSED' && node !== undefined && !this.listener.hears(node.name))
          membership.presumeDead(node.name);
        if (this.troubles.get(address) !== message) log.warn({ address }, `cannot link to ${address}: ${message}`);
        remember(this.troubles, address, message);
      },
      onFatal,
    });
  }

  addressOf(name: string): string | undefined {
    const { contacts, newest } = this.membership.node;
    const listed = findNode(newest, name)?.address;
    const isHeard = this.listener.hears(name) || contacts.reachable(name) !== undefined;
    return isHeard || listed === undefined ? (this.addresses.get(name) ?? listed) : listed;
  }

  send(name: string, message: Message): void {
    const address = this.addressOf(name);
    if (address !== undefined) this.dialler.send(address, name, message);
  }

  accept(socket: Socket, preamble: Buffer): void {
    this.listener.accept(socket, preamble);
  }

  tick(): void {
    const { membership, seeds } = this;
    const { contacts, tenure } = membership.node;
    this.dialler.prune((name) => contacts.reachable(name) !== undefined);
    if (tenure.serving || seeds.length === 0) return;
    if (performance.now() - this.seededAtMs >= SEED_INTERVAL_MS) {
      this.seededAtMs = performance.now();
      this.seedIndex++;
    }
    const peer = this.dialler.reach(seeds[(this.seedIndex - 1) % seeds.length])?.peer;
    if (peer !== undefined && peer.cluster === this.settings.hello.cluster) membership.introduceTo(peer.name);
  }

  close(): void {
    this.dialler.close();
    this.listener.close();
  }
}

function remember(map: Map<string, string>, key: string, value: string): void {
  map.delete(key);
  if (map.set(key, value).size > REMEMBERED_MAX) map.delete(map.keys().next().value as string);
}
