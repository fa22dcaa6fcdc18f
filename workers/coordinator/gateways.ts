import { MessageChannel } from 'node:worker_threads';
import type { NodeSettings } from '../node-options.js';
import type { Resources } from './resources.js';
import type { Sessions } from './sessions.js';
import type { Shards } from './shards.js';

/** The coordinator's hold on the gateway, which has a part in each shard. */
export class Gateways {
  certificateExpiresAtMs: number | null = null;

  constructor(settings: NodeSettings, { gateway }: Resources, shards: Shards, sessions: Sessions) {
    const clientCount = new Int32Array(new SharedArrayBuffer(4));
    for (let shardIndex = 0; gateway !== undefined && shardIndex < settings.shards; shardIndex++) {
      const { port1, port2 } = new MessageChannel();
      sessions.open(port1);
      const { secret, clientToken, tlsCert, tlsKey, allowedHosts, clientsMax } = settings;
      const access = { secret, clientToken, tlsCert, tlsKey, allowedHosts, clientsMax };
      const options = { address: gateway, shardIndex, clientCount, ...access };
      shards.tell(shardIndex, { kind: 'openGateway', options, port: port2 }, [port2]);
    }
  }

  /** Asked at every tick. Each is logged once, and is in the status for as long as it holds. */
  warnings(): string[] {
    return [];
  }
}
