import type { Socket } from 'node:net';
import type { MainzError } from '../../api/errors.js';
import type { Membership } from '../../engine/cluster/membership.js';
import type { Message } from '../../engine/cluster/messages.js';
import { findNode, type View } from '../../engine/cluster/view.js';
import { detachDescriptor } from '../../net/libc.js';
import { ControlDialler } from '../../net/peers/control-dialler.js';
import { ControlListener } from '../../net/peers/control-listener.js';
import type { ControlSettings, Hello } from '../../net/peers/hello.js';
import type { ShardAddress } from '../../net/peers/preamble.js';
import type { NodeSettings } from '../node/node-options.js';
import type { Resources } from './resources.js';
import type { Shards } from './shards.js';

const SEED_INTERVAL_MS = 200;
const REMEMBERED_MAX = 1024;

/** Joins the cluster protocol to the links between coordinators, and knows where each node is. */
export class Peers {
  private readonly settings: ControlSettings;
  /** Addresses to try while the node has no other way to its cluster. */
  private readonly seeds: readonly string[];
  private readonly dialler: ControlDialler;
  private readonly listener: ControlListener;
  /** What nodes have said of themselves, which is newer than any view. */
  private readonly addresses = new Map<string, string>();
  /** The last trouble with each address, so that it is logged once. */
  private readonly troubles = new Map<string, string>();
  /** The directory has been moved or copied, and these may be the members of the original's cluster. */
  private readonly avoided: Set<string>;
  private seedIndex = 0;
  private seededAtMs = -Infinity;

  constructor(
    { join, peers, samba, leaseMs }: NodeSettings,
    { identity, links, log, names, peerPort }: Resources,
    hello: Hello,
    private readonly membership: Membership,
    private readonly shards: Shards,
    onFatal: (error: MainzError) => void,
  ) {
    const isEstablished = (): boolean => membership.node.committed.generation > 0;
    const trustsRefusal = samba?.trustsRefusal === true;
    const isServing = (): boolean => membership.node.ownSeat.serving;
    const settings = { links, hello, leaseMs, isEstablished, isServing };
    this.settings = settings;
    this.seeds = (join ?? peers ?? (samba ? identity.founders : [])).filter(
      (seed) => seed !== identity.address && seed !== null,
    ) as string[];
    this.avoided = new Set(identity.avoided.filter((address) => !this.seeds.includes(address)));
    if (peerPort !== undefined) {
      peerPort.handlers = {
        encrypted: links.peerKeys.length > 0,
        isEstablished,
        onControl: (socket, preamble) => this.listener.accept(socket, preamble),
        onShard: (socket, preamble, shard) => this.passToShard(socket, preamble, shard),
      };
    }
    this.listener = new ControlListener(settings, {
      onHello: ({ name, address, incarnation }) => {
        this.locate(name, address);
        this.dialler.dropUnless(address, incarnation);
        membership.greet();
      },
      onMessage: (from, message) => membership.receive(from, message),
    });
    this.dialler = new ControlDialler(settings, names, {
      onLinked: ({ name, address, cluster }) => {
        settings.hello.cluster ??= cluster;
        this.locate(name, address);
        this.troubles.delete(address);
        membership.greet();
        // A seed may be another spelling of this address. This link then replaces the seed's, before any word is sent.
        if (!isServing() && cluster === hello.cluster) membership.introduceTo(name);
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

  /** A node has said where it is. */
  private locate(name: string, address: string): void {
    remember(this.addresses, name, address);
    this.avoided.delete(address);
  }

  addressOf(name: string): string | undefined {
    const { contacts, newest } = this.membership.node;
    const inView = findNode(newest, name)?.address;
    const listed = inView !== undefined && this.avoided.has(inView) ? undefined : inView;
    const isHeard = this.listener.hears(name) || contacts.reachable(name) !== undefined;
    return isHeard || listed === undefined ? (this.addresses.get(name) ?? listed) : listed;
  }

  send(name: string, message: Message): void {
    const address = this.addressOf(name);
    if (address !== undefined) this.dialler.send(address, name, message);
  }

  /** Where the shards dial each node of the view, by its id: where the control link goes, so they need no lookup. */
  shardAddresses(view: View): Record<number, string> {
    return Object.fromEntries(view.nodes.map(({ id, address }) => [id, this.dialler.endpointOf(address)]));
  }

  private passToShard(socket: Socket, preamble: Buffer, { toShard }: ShardAddress): void {
    if (toShard >= this.shards.data.length) {
      socket.destroy();
      return;
    }
    const descriptor = detachDescriptor(socket);
    if (descriptor >= 0)
      this.shards.tell(toShard, { kind: 'connection', descriptor, preamble: new Uint8Array(preamble) });
  }

  tick(): void {
    const { membership, seeds } = this;
    const { contacts, ownSeat } = membership.node;
    this.dialler.prune((name) => contacts.reachable(name) !== undefined);
    if (ownSeat.serving || seeds.length === 0) return;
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
