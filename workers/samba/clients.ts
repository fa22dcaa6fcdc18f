import { chmodSync, mkdirSync, rmSync } from 'node:fs';
import { connect, createServer, type Server } from 'node:net';
import { dirname } from 'node:path';
import { MainzError } from '../../api/errors.js';
import { detachDescriptor, libc } from '../../net/libc.js';
import { type ClientHandlers, ClientSocket } from '../../net/samba/client-socket.js';
import { encodeMessage, Service } from '../../net/samba/protocol.js';
import { Refusal } from './databases.js';

const SERVICES_PER_CLIENT_MAX = 100_000;

function isAnswered(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(path, () => {
      socket.destroy();
      resolve(true);
    }).on('error', () => resolve(false));
  });
}

/** The daemon's socket, its connections, and the service ids that they have registered. */
export class Clients {
  readonly all = new Set<ClientSocket>();
  private readonly byPid = new Map<number, Set<ClientSocket>>();
  private readonly byService = new Map<bigint, Set<ClientSocket>>();
  private server: Server | undefined = undefined;

  async listen(path: string, handlers: ClientHandlers): Promise<void> {
    if (await isAnswered(path))
      throw new MainzError('UNAVAILABLE', `another daemon answers on ${path}; stop ctdbd first`);
    mkdirSync(dirname(path), { recursive: true });
    rmSync(path, { force: true });
    const server = createServer({ pauseOnConnect: true }, (socket) => {
      // Opened again, so that it reads into a buffer of ours.
      const descriptor = detachDescriptor(socket);
      if (descriptor < 0) return;
      const client = new ClientSocket(descriptor, handlers);
      this.all.add(client);
      addTo(this.byPid, client.pid, client);
    });
    this.server = server;
    await new Promise<void>((resolve, reject) => {
      server.on('error', (error) =>
        reject(new MainzError('UNAVAILABLE', `cannot listen on ${path}: ${error.message}`)),
      );
      // The socket is private from its first moment. A thread cannot set the mask through Node.js.
      const umask = libc('unsigned int umask(unsigned int)');
      const before = umask(0o077);
      try {
        server.listen({ path, backlog: 1024 }, resolve);
      } finally {
        umask(before);
      }
    });
    // A directory's default ACL overrides the mask.
    chmodSync(path, 0o700);
  }

  forget(client: ClientSocket): void {
    this.all.delete(client);
    removeFrom(this.byPid, client.pid, client);
    for (const service of client.services.keys()) removeFrom(this.byService, service, client);
  }

  /** Registrations stack: one that is made twice gets each message twice. */
  register(client: ClientSocket, service: bigint): void {
    if (client.services.size >= SERVICES_PER_CLIENT_MAX) throw new Refusal('too many service ids');
    if (!client.isOpen) return;
    client.services.set(service, (client.services.get(service) ?? 0) + 1);
    addTo(this.byService, service, client);
  }

  deregister(client: ClientSocket, service: bigint): void {
    const count = client.services.get(service);
    if (count === undefined) throw new Refusal('that service id is not registered');
    if (count > 1) {
      client.services.set(service, count - 1);
      return;
    }
    client.services.delete(service);
    removeFrom(this.byService, service, client);
  }

  /** Returns how many packets that made. */
  deliver(service: bigint, data: Uint8Array): number {
    let packet: Buffer | undefined;
    let sent = 0;
    for (const registered of service === Service.everything ? [service] : [service, Service.everything]) {
      for (const client of this.byService.get(registered) ?? []) {
        for (let count = client.services.get(registered) ?? 0; count > 0; count--) {
          packet ??= encodeMessage(service, data);
          client.send(packet);
          sent++;
        }
      }
    }
    return sent;
  }

  /** With `service`, the process must also have registered that, which tells it from an earlier one with its pid. */
  hasProcess(pid: number, service?: bigint): boolean {
    const connections = [...(this.byPid.get(pid) ?? [])];
    if (service !== undefined) return connections.some(({ services }) => services.has(service));
    try {
      return connections.length > 0 && process.kill(pid, 0);
    } catch (error) {
      return (error as NodeJS.ErrnoException).code === 'EPERM';
    }
  }

  close(): void {
    this.server?.close();
    for (const client of this.all) client.close();
  }
}

function addTo<K>(map: Map<K, Set<ClientSocket>>, key: K, client: ClientSocket): void {
  map.set(key, (map.get(key) ?? new Set<ClientSocket>()).add(client));
}

function removeFrom<K>(map: Map<K, Set<ClientSocket>>, key: K, client: ClientSocket): void {
  const clients = map.get(key);
  if (clients?.delete(client) === true && clients.size === 0) map.delete(key);
}
