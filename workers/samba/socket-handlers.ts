import type { ShardContext } from '../../engine/records/context.js';
import type { ClientHandlers, ClientSocket } from '../../net/samba/client-socket.js';
import type { Log } from '../coordinator/log.js';
import type { ShardThread } from '../shard/shard-thread.js';
import type { Clients } from './clients.js';
import type { Packets } from './packets.js';
import type { Router } from './router.js';

export interface SocketEnvironment {
  readonly pnn: number;
  readonly log: Log;
  readonly clients: Pick<Clients, 'forget'>;
  readonly router: Pick<Router, 'members' | 'message'>;
}

/** Fits the clients' sockets into the shard's turns: a turn follows each read, and output is written after it. */
export class SocketHandlers implements ClientHandlers {
  readonly pnn: number;
  private readonly withOutput: ClientSocket[] = [];

  constructor(
    private readonly thread: Pick<ShardThread, 'turn' | 'poller'>,
    private readonly context: Pick<ShardContext, 'routes'>,
    private readonly packets: Packets,
    private readonly env: SocketEnvironment,
  ) {
    this.pnn = env.pnn;
  }

  get generation(): number {
    return this.context.routes.generation;
  }

  onPacket(client: ClientSocket, packet: Buffer): void {
    this.packets.handle(client, packet);
  }

  onRead(packetCount: number): void {
    if (packetCount === 1 && this.packets.isAwaitingLoneCall) this.thread.poller.extend();
    this.thread.turn();
  }

  onOutput(client: ClientSocket): void {
    if (this.withOutput.push(client) === 1) queueMicrotask(() => this.flush());
  }

  flush(): void {
    while (this.withOutput.length > 0) this.withOutput.pop()?.flush();
  }

  onClose(client: ClientSocket, complaint: string | undefined): void {
    const { log, clients, router } = this.env;
    if (complaint !== undefined) log.warn({ pid: client.pid }, `a client is dropped for ${complaint}`);
    clients.forget(client);
    for (const [service, data] of client.farewells)
      for (const node of router.members) router.message(node, service, data);
  }
}
