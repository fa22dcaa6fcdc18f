import { readFileSync } from 'node:fs';
import type { ClientSocket } from '../../net/samba/client-socket.js';

/** smbd's listener and its housekeepers keep no lock between two steps, and the node is of no use without them. */
const SMBD_BACKBONE = new Set(['smbd', 'smbd-notifyd', 'cleanupd']);

/** Every Samba process listens on its pid. The ctdb tool does not. */
export function isSambaProcess({ pid, services }: ClientSocket): boolean {
  return pid > 1 && services.has(BigInt(pid));
}

function isBackbone(pid: number): boolean {
  try {
    return SMBD_BACKBONE.has(readFileSync(`/proc/${pid}/comm`, 'utf8').trim());
  } catch {
    return false;
  }
}

/** Whether the other nodes, which take an excluded node's processes for dead, might give away something that it holds. */
export function mayHoldLocks(client: ClientSocket): boolean {
  return client.servesSmbClient || client.openCalls > 0 || (isSambaProcess(client) && !isBackbone(client.pid));
}

/** A closed socket does not stop a process that is busy or waits for a TDB lock, so Samba's processes are killed. */
export function evict(all: ReadonlySet<ClientSocket>, isEvicted: (client: ClientSocket) => boolean): void {
  const clients = [...all].filter(isEvicted);
  const chosen = new Set(clients.map(({ pid }) => pid));
  const pids = new Set(
    [...all].filter((client) => chosen.has(client.pid) && isSambaProcess(client)).map(({ pid }) => pid),
  );
  for (const pid of pids) {
    try {
      process.kill(pid, 'SIGKILL');
    } catch {
      // It has ended already, or is another user's and ends with its socket.
    }
  }
  for (const client of clients) client.close();
}
