import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';
import { PROTOCOL } from '../../engine/cluster/view.js';
import { type Address, listenError } from '../address.js';
import { decodePreamble, encodeWelcome, PREAMBLE_BYTES, type ShardAddress } from './preamble.js';
import { ignoreErrors, readAtLeast } from './streams.js';

const PREAMBLE_TIMEOUT_MS = 5000;
/** Connections that have not said what they are. Past this, the oldest is closed. */
const STRANGERS_MAX = 1024;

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
  private readonly strangers = new Set<Socket>();

  private constructor(private readonly server: Server) {
    server.on('connection', (socket) => void this.accept(ignoreErrors(socket)).catch(() => socket.destroy()));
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

  private async accept(socket: Socket): Promise<void> {
    if (this.strangers.size >= STRANGERS_MAX) this.strangers.values().next().value?.destroy();
    this.strangers.add(socket);
    const timer = setTimeout(() => socket.destroy(), PREAMBLE_TIMEOUT_MS);
    const bytes = await readAtLeast(socket, PREAMBLE_BYTES).finally(() => {
      clearTimeout(timer);
      this.strangers.delete(socket);
    });
    const preamble = decodePreamble(bytes);
    const { handlers } = this;
    if (preamble === undefined || handlers === undefined) return void socket.destroy();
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
    for (const socket of this.strangers) socket.destroy();
  }
}
