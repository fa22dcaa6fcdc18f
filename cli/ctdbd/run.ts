import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { MainzError } from '../../api/errors.js';
import { formatAddress, PEER_PORT } from '../../net/address.js';
import { type CtdbConfiguration, readConfiguration, readSecrets } from '../../net/samba/configuration.js';
import { ServiceManager } from '../../net/service-manager.js';
import { checkExposure } from '../../workers/coordinator/own-address.js';
import { createLog } from '../../workers/coordinator/log.js';
import { checkNodeOptions, type NodeSettings } from '../../workers/node/node-options.js';
import { hasRobustMutexes } from '../../workers/samba/libtdb.js';
import { logLevelOf } from '../../workers/samba/settings.js';
import { launchNode } from '../../workers/node/start-node.js';
import { Reloader } from '../reloader.js';

export interface CtdbdFlags {
  quickExclusion: boolean;
  founding: boolean;
  serve?: string;
  homeAddress?: string;
  check?: true;
  force?: true;
}

function isOwnAddress(host: string): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer().once('error', () => resolve(false));
    server.listen({ host, port: 0 }, () => server.close(() => resolve(true)));
  });
}

async function findPnn({ nodes, nodeAddress, nodesSource }: CtdbConfiguration): Promise<number> {
  if (nodeAddress !== undefined) return nodes.indexOf(nodeAddress);
  for (const [pnn, ip] of nodes.entries()) if (ip !== null && (await isOwnAddress(ip))) return pnn;
  throw new MainzError(
    'INVALID',
    `${nodesSource} has no address of this host; add one, or set "node address" in ctdb.conf`,
  );
}

function remarksOn({ nodes, clusterLock, secret, base, warnings }: CtdbConfiguration): string[] {
  const count = nodes.filter(Boolean).length;
  const remarks = [...warnings];
  if (clusterLock === undefined && count > 1) {
    const forTwo =
      count === 2 ? ': with two nodes, neither goes on without the other; set "cluster lock" for that' : '';
    remarks.push(`there is no cluster lock, so ${(count >> 1) + 1} of the ${count} nodes must be up${forTwo}`);
  }
  if (secret === undefined)
    remarks.push(
      `the peer links on port ${PEER_PORT} are in the clear, and trust a node's address alone; put a secret into ${join(base, 'mainz.secret')} on every node`,
    );
  return remarks;
}

export async function runCtdbd(flags: CtdbdFlags): Promise<void> {
  const configuration = readConfiguration(process.env);
  const { base, nodes, directories, pidPath, clusterLock, leaseMs, secret, previousSecret } = configuration;
  if (flags.check) {
    const hidden = { secret: secret && '(set)', previousSecret: previousSecret && '(set)' };
    return console.log(JSON.stringify({ ...configuration, ...hidden }, undefined, 2));
  }
  const reloader = new Reloader((warn): NodeSettings => {
    const warnings: string[] = [];
    const secrets = readSecrets(base, process.env, warnings);
    for (const warning of warnings) warn(warning);
    return checkNodeOptions({ ...settings, ...secrets });
  });
  const usesMutexes = hasRobustMutexes() && configuration.usesMutexes;
  const pnn = await findPnn(configuration);
  const listen = formatAddress({ host: nodes[pnn] as string, port: PEER_PORT });
  const logLevel = logLevelOf(configuration.logLevel);
  const log = createLog(logLevel, listen);
  for (const remark of remarksOn(configuration)) log.warn(remark);
  for (const path of [...Object.values(directories), dirname(pidPath)])
    mkdirSync(path, { recursive: true, mode: 0o755 });
  const dataDir = join(directories.state, `mainz.${pnn}`);
  const settings = checkNodeOptions({
    listen,
    dataDir,
    clusterLock,
    leaseMs,
    secret,
    previousSecret,
    logLevel,
    insecure: true,
    shards: 1,
    delegations: false,
    force: flags.force,
    founding: flags.founding,
    serve: flags.serve,
    homeAddress: flags.homeAddress,
    publicAddresses: configuration.addressesPath,
    eventScripts: configuration.scriptsDirectory,
  });
  // Only the peer port is as open as ctdbd's.
  await checkExposure({ ...settings, insecure: false }, 'serve').catch((error: unknown) => {
    if (!(error instanceof MainzError) || error.code !== 'INVALID') throw error;
    const cure = `put a secret into ${join(configuration.base, 'mainz.secret')} on every node`;
    throw new MainzError('INVALID', `--serve ${settings.serve} is beyond loopback; ${cure}`);
  });
  const samba = { ...configuration, usesMutexes, pnn, trustsRefusal: flags.quickExclusion, startedAtMs: Date.now() };

  const stopping = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => stopping.abort());
  const manager = new ServiceManager(process.env, (message) => log.warn(message));
  stopping.signal.addEventListener('abort', () => manager.stopping());
  const node = await launchNode({ ...settings, samba }, stopping.signal, reloader.attach).catch((error) =>
    error === stopping.signal.reason ? undefined : Promise.reject(error),
  );
  if (node === undefined) return;
  if (node.gatewayAddress !== undefined) log.info(`the gateway is at ${node.gatewayAddress}`);
  stopping.signal.addEventListener('abort', () => {
    void node.close();
  });
  try {
    writeFileSync(pidPath, `${process.pid}\n`);
    if (configuration.startsDisabled) await node.administer({ action: 'disable' });
    if (configuration.startsStopped) await node.administer({ action: 'stop' });
    manager.ready(() => node.status());
  } catch (error) {
    await node.close();
    if (!stopping.signal.aborted) throw (await node.closed) ?? error;
  }
  const failure = await node.closed;
  rmSync(pidPath, { force: true });
  if (failure !== undefined) throw failure;
}
