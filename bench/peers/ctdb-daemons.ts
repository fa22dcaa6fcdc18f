import { randomInt } from 'node:crypto';
import { existsSync, mkdirSync, statfsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Scope } from '../scope.js';
import { Daemon } from './daemon.js';
import { MissingPeer, outputOf, requirePrograms } from './programs.js';

const STOCK_COMMAND = ['ctdbd', '-i'];
const MEMORY_FOLDER = '/dev/shm';
// A recovery of a million records leaves about 500 MB on each node, and needs as much again while it runs.
const MEMORY_FOLDER_FREE_BYTES_MIN = 4 * 2 ** 30;

export interface CtdbNode {
  address: string;
  /** Its `CTDB_BASE`. */
  base: string;
  socketPath: string;
  /** The environment in which `ctdb` and Samba find this node. */
  env: NodeJS.ProcessEnv;
  daemon: Daemon;
}

/** Starts a healthy cluster on loopback. `command` is ctdbd, or a daemon that stands in for it, in the foreground. */
export async function startCtdbDaemons(
  scope: Scope,
  nodeCount: number,
  command: readonly string[] = STOCK_COMMAND,
): Promise<CtdbNode[]> {
  requirePrograms(command[0], 'ctdb');
  if (process.getuid?.() !== 0) throw new MissingPeer('root');
  const folder = scope.temporaryFolder();
  // CTDB's manual advises a tmpfs for volatile databases.
  const volatileFolder = hasRoomInMemory() ? scope.temporaryFolder(MEMORY_FOLDER) : folder;
  // ctdbd's port is fixed, so clusters keep apart by address.
  const prefix = `127.${randomInt(1, 255)}.${randomInt(256)}`;
  const addresses = Array.from({ length: nodeCount }, (_, index) => `${prefix}.${index + 1}`);

  const nodes = addresses.map((address, index): CtdbNode => {
    const base = join(folder, `node.${index}`);
    const volatile = join(volatileFolder, `volatile.${index}`);
    mkdirSync(volatile);
    for (const name of ['run', 'var', 'events/legacy', 'persistent', 'state']) {
      mkdirSync(join(base, name), { recursive: true });
    }
    writeFileSync(join(base, 'nodes'), `${addresses.join('\n')}\n`);
    writeFileSync(join(base, 'notify.sh'), '#!/bin/sh\nexit 0\n', { mode: 0o755 });
    writeFileSync(join(base, 'ctdb.conf'), configuration(address, base, volatile, join(folder, 'cluster.lock')));
    const env = { ...process.env, CTDB_TEST_MODE: 'yes', CTDB_BASE: base };
    const daemon = new Daemon(scope, command, join(base, 'daemon.log'), env);
    return { address, base, socketPath: join(base, 'run/ctdbd.socket'), env, daemon };
  });
  for (const node of nodes) await node.daemon.waitUntil('healthy', () => ctdbTool(node, 'nodestatus', 'all'));
  return nodes;
}

export function ctdbTool(node: CtdbNode, ...args: string[]): Promise<string> {
  return outputOf('ctdb', args, node.env);
}

function hasRoomInMemory(): boolean {
  if (!existsSync(MEMORY_FOLDER)) return false;
  const { bavail, bsize } = statfsSync(MEMORY_FOLDER);
  return bavail * bsize >= MEMORY_FOLDER_FREE_BYTES_MIN;
}

function configuration(address: string, base: string, volatile: string, clusterLock: string): string {
  return `[logging]
  location = file:${base}/daemon.log
  log level = NOTICE
[cluster]
  cluster lock = ${clusterLock}
  node address = ${address}
[database]
  volatile database directory = ${volatile}
  persistent database directory = ${base}/persistent
  state database directory = ${base}/state
[legacy]
  realtime scheduling = false
`;
}
