import { setTimeout as sleep } from 'node:timers/promises';
import { DURATION_MS_MAX } from '../../api/limits.js';
import type { AdminCommand, ClusterStatus, NodeStatus } from '../../api/types.js';
import { PEER_PORT } from '../../net/address.js';
import { readNodes } from '../../net/user-files/nodes-file.js';
import { encodeNodeMap, encodeTime } from '../../net/samba/payloads.js';
import { bytesAt, Control, cString, NodeFlag, readCString, Service, u32s } from '../../net/samba/protocol.js';
import { tunableNamed } from '../../net/user-files/tunables.js';
import { tuningOf } from '../addresses/host-setup.js';
import type { Log } from '../coordinator/log.js';
import type { ThreadSession } from '../session/thread-session.js';
import { askHost } from './ask-host.js';
import type { Clients } from './clients.js';
import { type ControlHandler, local } from './controls.js';
import { Refusal } from './databases.js';
import type { Freezer } from './freezer.js';
import type { Readiness } from './readiness.js';
import { logLevelOf, type SambaSettings } from './settings.js';
import type { Statistics } from './statistics.js';

const RUN_STATE = { firstRecovery: 3, startup: 4, running: 5 };
/** Leader and lmaster, and the two ways of recovering that the tool expects every current daemon to have. */
const CAPABILITIES = 0x30003;
const INVALID_GENERATION = 1;
const EINVAL = -22;
const ECHO_DELAY_MS_MAX = 60_000;
const FAREWELLS_MAX = 1024;

export interface NodeControlsEnvironment {
  readonly pnn: number;
  readonly settings: SambaSettings;
  readonly cluster: Pick<ThreadSession, 'status' | 'administer' | 'call'>;
  readonly log: Log;
  readonly clients: Pick<Clients, 'all' | 'hasProcess' | 'register' | 'deregister'>;
  readonly freezer: Pick<Freezer, 'isFrozen'>;
  readonly readiness: Pick<Readiness, 'hasStarted'>;
  readonly statistics: Pick<Statistics, 'encode' | 'reset'>;
  readonly lastRecovery: { readonly startedAtMs: number; readonly endedAtMs: number };
  announceLeader(): Promise<void>;
}

function flagsOf(node: NodeStatus | undefined): number {
  const { disconnected, unhealthy, banned, stopped, disabled } = NodeFlag;
  if (node === undefined) return disconnected | unhealthy;
  const flags = {
    ok: 0,
    disabled: 0,
    joining: unhealthy,
    unhealthy,
    leaving: unhealthy,
    disconnected: disconnected | unhealthy,
    stopped,
    banned,
  };
  return flags[node.state] | (node.disabled ? disabled : 0);
}

function nodeMap(env: NodeControlsEnvironment, status: ClusterStatus): Buffer {
  const nodes = env.settings.nodes.map((ip, pnn) => {
    const starting = pnn === env.pnn && !env.readiness.hasStarted ? NodeFlag.unhealthy : 0;
    return {
      ip,
      flags:
        ip === null
          ? NodeFlag.deleted | NodeFlag.disconnected
          : starting | flagsOf(status.nodes.find(({ id }) => id === pnn)),
    };
  });
  return encodeNodeMap(nodes, PEER_PORT);
}

async function reloadNodes(env: NodeControlsEnvironment): Promise<undefined> {
  const { settings, cluster } = env;
  const nodes = readNodes(settings.nodesSource);
  const moved = settings.nodes.findIndex((ip, pnn) => ip !== null && nodes[pnn] !== null && nodes[pnn] !== ip);
  if (moved >= 0)
    throw new Refusal(
      `${settings.nodesSource} gives node ${moved} another address; put "#" in front of a node to delete it`,
    );
  settings.nodes = nodes;
  await cluster.call('host', { method: 'admitPeers', parameters: nodes });
  const { nodes: listed, leader } = await cluster.status();
  // A node that has been added joins by itself when it starts.
  for (const { id } of leader === env.pnn ? listed : [])
    if (nodes[id] === null) await cluster.administer({ action: 'remove', node: id });
  return undefined;
}

/** The controls about the node, its clients and the cluster. */
export function nodeControls(env: NodeControlsEnvironment): Record<number, ControlHandler> {
  const { settings, cluster, clients } = env;
  const { tunables } = settings;
  const administer = (command: AdminCommand) => async () => {
    await cluster.administer(command);
  };
  const isRecovering = ({ recovering, serving }: ClusterStatus): boolean => recovering || !serving;
  return {
    [Control.getPnn]: () => env.pnn,
    [Control.getPid]: () => process.pid,
    [Control.ping]: () => clients.all.size,
    [Control.getNodeMap]: async () => nodeMap(env, await cluster.status()),
    [Control.getNodesFile]: () =>
      encodeNodeMap(
        readNodes(settings.nodesSource).map((ip) => ({ ip, flags: ip === null ? NodeFlag.deleted : 0 })),
        PEER_PORT,
      ),
    [Control.reloadNodesFile]: () => reloadNodes(env),
    async [Control.getRunState]() {
      if (!env.readiness.hasStarted) return u32s(RUN_STATE.firstRecovery);
      return u32s((await askHost(cluster, 'hasStarted')) ? RUN_STATE.running : RUN_STATE.startup);
    },
    [Control.getCapabilities]: () => u32s(CAPABILITIES),
    [Control.getClusterLock]: () => (settings.clusterLock === undefined ? undefined : cString(settings.clusterLock)),
    [Control.getRecoveryMode]: async () => Number(isRecovering(await cluster.status())),
    async [Control.getVnnMap]() {
      const { generation, serving, nodes } = await cluster.status();
      const lmasters = nodes.filter(({ active }) => active).map(({ id }) => id);
      return u32s(serving ? generation : INVALID_GENERATION, lmasters.length, ...lmasters);
    },
    [Control.uptime]: () =>
      Buffer.concat(
        [Date.now(), settings.startedAtMs, env.lastRecovery.startedAtMs, env.lastRecovery.endedAtMs].map(encodeTime),
      ),

    async [Control.setRecoveryMode]({ data }) {
      if (data.readUInt32LE() !== 0) await cluster.administer({ action: 'recover' });
    },
    [Control.stopNode]: administer({ action: 'stop' }),
    [Control.continueNode]: administer({ action: 'continue' }),
    [Control.disableNode]: administer({ action: 'disable' }),
    [Control.enableNode]: administer({ action: 'enable' }),
    [Control.setBanState]({ data }) {
      const durationMs = Math.min(data.readUInt32LE(4) * 1000, DURATION_MS_MAX);
      if (data.readUInt32LE() !== env.pnn || (durationMs > 0 && tunables.EnableBans === 0))
        throw new Refusal('that node cannot be banned here');
      return administer(durationMs === 0 ? { action: 'unban' } : { action: 'ban', durationMs })();
    },
    [Control.shutdown]: () => {
      process.kill(process.pid, 'SIGTERM');
    },

    [Control.processExists]: ({ data }) => (clients.hasProcess(data.readInt32LE()) ? 0 : -1),
    [Control.checkPidService]: ({ data }) => (clients.hasProcess(data.readInt32LE(), data.readBigUInt64LE(4)) ? 0 : -1),
    [Control.registerService]({ service }, client) {
      clients.register(local(client), service);
      // The tool has no way to ask for the leader, and would wait for the next broadcast.
      if (service === Service.leader) void env.announceLeader();
    },
    [Control.deregisterService]: ({ service }, client) => {
      clients.deregister(local(client), service);
    },
    [Control.registerNotify]({ data }, client) {
      const { farewells } = local(client);
      if (farewells.has(data.readBigUInt64LE()) || farewells.size >= FAREWELLS_MAX) return -1;
      farewells.set(data.readBigUInt64LE(), bytesAt(data, 12, data.readUInt32LE(8)));
      return undefined;
    },
    [Control.deregisterNotify]: ({ data }, client) => (local(client).farewells.delete(data.readBigUInt64LE()) ? 0 : -1),
    [Control.echoData]: ({ data }) => sleep(Math.min(data.readUInt32LE(), ECHO_DELAY_MS_MAX), data),

    [Control.getDebug]: () => u32s(settings.logLevel),
    [Control.setDebug]: ({ data }) => {
      settings.logLevel = data.readInt32LE();
      env.log.level = logLevelOf(settings.logLevel);
    },
    [Control.listTunables]() {
      const names = cString(Object.keys(tunables).join(':'));
      return Buffer.concat([u32s(names.length), names]);
    },
    [Control.getTunable]({ data }) {
      const name = tunableNamed(readCString(data, 4));
      return name === undefined ? EINVAL : u32s(tunables[name]);
    },
    async [Control.setTunable]({ data }) {
      const name = tunableNamed(readCString(data, 8));
      if (name === undefined) return -1;
      tunables[name] = data.readUInt32LE();
      await askHost(cluster, 'tune', tuningOf(tunables));
      return undefined;
    },
    async [Control.statistics]() {
      const status = await cluster.status();
      const openCalls = [...clients.all].reduce((sum, client) => sum + client.openCalls, 0);
      const memoryBytes = status.local.memoryUsedBytes;
      return env.statistics.encode({
        clients: clients.all.size,
        frozen: env.freezer.isFrozen,
        recovering: isRecovering(status),
        openCalls,
        memoryBytes,
      });
    },
    [Control.statisticsReset]: () => {
      env.statistics.reset();
    },
  };
}
