import { closeSync } from 'node:fs';
import type { Routes } from '../../engine/records/routes.js';
import type { LinkSettings } from './hello.js';
import { decodePreamble, encodePreamble, type ShardAddress } from './preamble.js';
import { ShardLink, type ShardLinkHandlers } from './shard-link.js';
import { areTooMany } from './strangers.js';

const EARLY_CONNECTIONS_MAX = 4096;

/** Where a generation's members are. */
export interface Directions {
  tag: string;
  addresses: Record<number, string>;
}

export type { LinkSettings };

/**
 * A shard's connections to the other nodes. Each generation has new ones, dialled by the node with the lower id, so a
 * frame of an old generation can never arrive in a new one.
 */
export class ShardLinks {
  framesSent = 0;
  private links: ShardLink[] = [];
  private current: { routes: Routes; tag: string } | undefined = undefined;
  /** Connections from peers that have installed the next generation first. */
  private early: { descriptor: number; preamble: Uint8Array; checks: number }[] = [];

  constructor(
    private readonly settings: LinkSettings,
    private readonly handlers: ShardLinkHandlers,
  ) {}

  install(routes: Routes, { tag, addresses }: Directions): void {
    this.disconnect();
    this.current = { routes, tag };
    const { generation, self, loopback } = routes;
    this.links = routes.links
      .filter((link) => link !== loopback)
      .map((link) => new ShardLink(link, this.settings, this.handlers));
    for (const connection of this.links) {
      const { node, shard } = connection.link;
      if (node < self) continue;
      const address = { generation, fromNode: self, fromShard: loopback.shard, toNode: node, toShard: shard, tag };
      connection.dial(addresses[node], encodePreamble(this.settings.peerKeys.length > 0, address));
    }
    for (const { descriptor, preamble } of this.early.splice(0)) this.adopt(descriptor, preamble);
  }

  adopt(descriptor: number, preamble: Uint8Array): void {
    const address = decodePreamble(preamble)?.shard as ShardAddress;
    const { current } = this;
    if (address.generation > (current?.routes.generation ?? 0)) {
      if (this.early.length >= EARLY_CONNECTIONS_MAX || areTooMany(this.early.length)) this.dropEarly(1);
      this.early.push({ descriptor, preamble, checks: 0 });
      return;
    }
    const isCurrent =
      address.tag === current?.tag && address.toNode === current.routes.self && address.fromNode < address.toNode;
    const connection = this.links.find(
      ({ link }) => link.node === address.fromNode && link.shard === address.fromShard,
    );
    if (isCurrent && connection !== undefined) connection.adopt(descriptor, preamble);
    else closeSync(descriptor);
  }

  flush(): void {
    for (const connection of this.links) {
      this.framesSent += connection.link.frameCount;
      connection.link.frameCount = 0;
      connection.flush();
    }
  }

  /** Sends a sign of life on each link, and breaks those that have been silent for several calls. */
  check(silentChecksMax: number): void {
    for (const connection of this.links) connection.check(silentChecksMax);
    this.dropEarly(this.early.filter((connection) => ++connection.checks > silentChecksMax).length);
  }

  private dropEarly(count: number): void {
    for (const { descriptor } of this.early.splice(0, count)) closeSync(descriptor);
  }

  disconnect(): void {
    for (const connection of this.links.splice(0)) connection.close();
  }

  close(): void {
    this.disconnect();
    this.dropEarly(this.early.length);
  }
}
