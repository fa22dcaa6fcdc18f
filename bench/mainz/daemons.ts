// Nodes as users run them: `mainz serve`, each in a process of its own.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { ClusterStatus } from '../../api/types.js';
import { connect } from '../../net/client/connect.js';
import { freePorts } from '../../net/free-ports.js';
import { Daemon } from '../peers/daemon.js';
import type { Scope } from '../scope.js';
import { LEASE_MS, LOOPBACK } from '../systems.js';
import { waitUntilWhole } from './mainz-systems.js';

export const MAINZ = [process.execPath, fileURLToPath(new URL('../../cli/main.js', import.meta.url))];

export interface Daemons {
  daemons: Daemon[];
  urls: string[];
  /** Of each node, once all have joined. */
  statuses(): Promise<ClusterStatus[]>;
}

/** `flags` are those of `mainz serve`. `ca` is the certificate to trust, if they turn TLS on. */
export async function startDaemons(
  scope: Scope,
  count: number,
  flags: readonly string[] = [],
  ca?: string,
): Promise<Daemons> {
  const folder = scope.temporaryFolder();
  const peers = (await freePorts(count, LOOPBACK)).map((port) => `${LOOPBACK}:${port}`);
  // These would configure the nodes, and could point them at a real node's data.
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(MAINZ_|NOTIFY_SOCKET)/.test(name)));
  const logOf = (node: number): string => join(folder, `${node}.log`);
  const daemons = peers.map((listen, node) => {
    const cluster = count > 1 ? ['--listen', listen, '--peers', peers.join()] : [];
    const own = ['--serve', `${LOOPBACK}:0`, '--lease-ms', String(LEASE_MS), ...cluster];
    return new Daemon(scope, [...MAINZ, 'serve', ...own, ...flags], logOf(node), env);
  });
  const urls = await Promise.all(
    daemons.map((daemon, node) =>
      daemon.waitUntil('serving', async () => {
        const greeting = /^Serving at (\S+)\n/m.exec(await readFile(logOf(node), 'utf8'));
        if (greeting === null) throw new Error('no greeting yet');
        return `${ca === undefined ? 'ws' : 'wss'}://${greeting[1]}`;
      }),
    ),
  );
  async function statuses(): Promise<ClusterStatus[]> {
    const clients = await Promise.all(urls.map((url) => connect(url, { ca })));
    try {
      return await waitUntilWhole(clients.map((client) => ({ call: () => client.status() })));
    } finally {
      await Promise.all(clients.map((client) => client.close()));
    }
  }
  await statuses();
  return { daemons, urls, statuses };
}
