import { MessageChannel } from 'node:worker_threads';
import { descriptorLimit, descriptorsWithheld } from '../../net/descriptors.js';
import { type Certificate, certificateWarning } from '../../net/gateway/certificate.js';
import { createPlacementMemory } from '../../net/gateway/placement.js';
import type { Credentials } from '../node/credentials.js';
import type { NodeSettings } from '../node/node-options.js';
import type { Resources } from './resources.js';
import type { Sessions } from './sessions.js';
import type { Shards } from './shards.js';

/** About what a small node has open without clients. */
const OWN_DESCRIPTORS = 64;

/** The coordinator's hold on the gateway, which has a part in each shard. */
export class Gateways {
  private certificate: Certificate | undefined;

  constructor(
    { shards: shardCount, allowedHosts: givenHosts = [], clientsMax }: NodeSettings,
    { gateway, credentials, log }: Resources,
    shards: Shards,
    sessions: Sessions,
    advertised: string | null,
  ) {
    const { secret, previousSecret, clientToken, certificate } = credentials;
    this.certificate = certificate;
    if (gateway === undefined || advertised === null) return;
    const allowedHosts = [...givenHosts, advertised];
    const clientCount = new Int32Array(new SharedArrayBuffer(4));
    const placement = createPlacementMemory(shardCount);
    const access = { secret, previousSecret, clientToken, certificate, allowedHosts, clientsMax };
    for (let shardIndex = 0; shardIndex < shardCount; shardIndex++) {
      const { port1, port2 } = new MessageChannel();
      sessions.open(port1);
      const options = { address: gateway, shardIndex, clientCount, placement, ...access };
      shards.tell(shardIndex, { kind: 'openGateway', options, port: port2 }, [port2]);
    }
    const limit = descriptorLimit();
    const room = Math.max(0, limit - descriptorsWithheld(limit) - OWN_DESCRIPTORS);
    if (room < clientsMax) {
      const cure = 'raise the limit (LimitNOFILE, ulimit -n), or lower clientsMax';
      log.warn(`the limit of ${limit} descriptors leaves room for about ${room} of ${clientsMax} clients; ${cure}`);
    }
  }

  get certificateExpiresAtMs(): number | null {
    return this.certificate?.expiresAtMs ?? null;
  }

  /** The shards have been given these. */
  noteCredentials({ certificate }: Credentials): void {
    this.certificate = certificate;
  }

  /** Asked at every tick. Each is logged once, and is in the status for as long as it holds. */
  warnings(): string[] {
    const warning = this.certificate && certificateWarning(this.certificate, Date.now());
    return warning === undefined ? [] : [warning];
  }
}
