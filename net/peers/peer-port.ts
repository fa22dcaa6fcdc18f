import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { PROTOCOL } from '../../engine/cluster/view.js';
import { type Address, listenError } from '../address.js';
import { canonicalIp } from '../ip.js';
import { decodePreamble, encodeWelcome, PREAMBLE_BYTES, type ShardAddress } from './preamble.js';
import { Strangers } from './strangers.js';
import { ignoreErrors, readAtLeast } from './streams.js';

/** Connections that have not said what they are. */
const STRANGERS_MAX = 1024;
const REPORTED_HOSTS_MAX = 256;

export interface PeerPortHandlers {
  encrypted: boolean;
  isEstablished(): boolean;
  /** Each of these sends the welcome. */
  onControl(socket: Socket, preamble: Buffer): void;
  onShard(socket: Socket, preamble: Buffer, address: ShardAddress): void;
}

/** A node's one peer port. It reads each connection's preamble and passes the connection on. */
export class PeerPort {
  /** Until this is set, connections are closed. */
  handlers: PeerPortHandlers | undefined = undefined;
  /** Called once for each host that `admitOnly` keeps out. */
  onUnlisted: (host: string) => void = () => {};
  private readonly strangers = new Strangers(STRANGERS_MAX);
  private admitted: Set<string> | undefined = undefined;
  private queue = Promise.resolve();
  private readonly reported = new Set<string>();

  private constructor(private readonly server: Server) {
    server.on('connection', (socket) => {
      void this.accept(ignoreErrors(socket)).catch(() => socket.destroy());
    });
  }

  static open(address: Address): Promise<PeerPort> {
    return new Promise((resolve, reject) => {
      const server = createServer({ noDelay: true });
      server.on('error', (error) => reject(listenError('peer port', address, error)));
      server.listen({ ...address, backlog: 4096 }, () => resolve(new PeerPort(server)));
    });
  }

  get port(): number {
    return (this.server.address() as AddressInfo).port;
  }

  /** From now on, connections from any other IP address are closed unread. Those that are open stay. */
  admitOnly(hosts: readonly (string | null)[]): void {
    this.admitted = new Set(hosts.filter((host) => host !== null).map(comparable));
    this.reported.clear();
  }

  private admits({ remoteAddress }: Socket): boolean {
    if (this.admitted === undefined) return true;
    if (remoteAddress === undefined) return false;
    const host = comparable(remoteAddress);
    if (this.admitted.has(host)) return true;
    if (!this.reported.has(host) && this.reported.size < REPORTED_HOSTS_MAX) {
      this.reported.add(host);
      this.onUnlisted(host);
    }
    return false;
  }

  private async accept(socket: Socket): Promise<void> {
    if (!this.admits(socket)) {
      socket.destroy();
      return;
    }
    this.strangers.add(socket);
    const bytes = await readAtLeast(socket, PREAMBLE_BYTES);
    // One for each turn of the event loop, or a burst of handshakes would hold up the heartbeats and cost the lease.
    this.queue = this.queue.then(() => (socket.destroyed ? undefined : nextTurn()));
    await this.queue;
    this.strangers.forget(socket);
    const preamble = decodePreamble(bytes);
    const { handlers } = this;
    if (preamble === undefined || handlers === undefined || socket.destroyed) {
      socket.destroy();
      return;
    }
    if (preamble.major !== PROTOCOL.major || preamble.encrypted !== handlers.encrypted) {
      socket.end(encodeWelcome(handlers.encrypted, handlers.isEstablished()), () => socket.destroy());
    } else if (preamble.shard === undefined) {
      handlers.onControl(socket, bytes);
    } else {
      handlers.onShard(socket, bytes, preamble.shard);
    }
  }

  close(): void {
    this.server.close();
    this.strangers.close();
  }
}

/** Without an IPv6 zone, which may be a name or a number. */
function comparable(host: string): string {
  return canonicalIp(host.split('%')[0]) ?? host;
}
