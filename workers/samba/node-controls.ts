import { setTimeout as sleep } from 'node:timers/promises';
import { DURATION_MS_MAX } from '../../api/limits.js';
import type { AdminCommand, ClusterStatus, NodeStatus } from '../../api/types.js';
import { PEER_PORT } from '../../net/address.js';
import type { ClientSocket } from '../../net/samba/client-socket.js';
import { readNodes } from '../../net/user-files/nodes-file.js';
import { encodeNodeMap, encodeTime } from '../../net/samba/payloads.js';
import {
  bytesAt,
  Control,
  type ControlRequest,
  type ControlResult,
  cString,
  NodeFlag,
  readCString,
  Service,
  u32s,
} from '../../net/samba/protocol.js';
import { tunableNamed } from '../../net/user-files/tunables.js';
import { tuningOf } from '../addresses/host-setup.js';
import type { SambaDaemon } from './daemon.js';
import { Refusal } from './databases.js';
import { logLevelOf } from './settings.js';
import { Statistics } from './statistics.js';

/** Its data, a status other than 0, or nothing for plain success. `client` is absent for another node's control. */
export type Outcome = Uint8Array | number | undefined;
type Handler<Result> = (request: ControlRequest, client: ClientSocket | undefined) => Result | Promise<Result>;
export type ControlHandler = Handler<Outcome> | Handler<void>;

const RUN_STATE = { firstRecovery: 3, startup: 4, running: 5 };
/** Leader and lmaster, and the two ways of recovering that the tool expects every current daemon to have. */
const CAPABILITIES = 0x30003;
const INVALID_GENERATION = 1;
const EINVAL = -22;
const ECHO_DELAY_MS_MAX = 60_000;
const FAREWELLS_MAX = 1024;

export function resultOf(outcome: Outcome): ControlResult {
  return typeof outcome === 'number' ? { status: outcome } : { status: 0, data: outcome };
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

export function local(client: ClientSocket | undefined): ClientSocket {
  if (client === undefined) throw new Refusal('this control is for the local node only');
  return client;
}

function nodeMap(daemon: SambaDaemon, status: ClusterStatus): Buffer {
  const nodes = daemon.settings.nodes.map((ip, pnn) => {
    const starting = pnn === daemon.pnn && !daemon.hasStarted ? NodeFlag.unhealthy : 0;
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

async function reloadNodes(daemon: SambaDaemon): Promise<undefined> {
  const { settings, cluster } = daemon;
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
  for (const { id } of leader === daemon.pnn ? listed : [])
    if (nodes[id] === null) await cluster.administer({ action: 'remove', node: id });
  return undefined;
}

/** The controls about the node, its clients and the cluster. */
export function nodeControls(daemon: SambaDaemon): Record<number, ControlHandler> {
  const { settings, cluster, clients } = daemon;
  const { tunables } = settings;
  const administer = (command: AdminCommand) => async () => {
    await cluster.administer(command);
  };
  const isRecovering = ({ recovering, serving }: ClusterStatus): boolean => recovering || !serving;
  return {
    [Control.getPnn]: () => daemon.pnn,
    [Control.getPid]: () => process.pid,
    [Control.ping]: () => clients.all.size,
    [Control.getNodeMap]: async () => nodeMap(daemon, await cluster.status()),
    [Control.getNodesFile]: () =>
      encodeNodeMap(
        readNodes(settings.nodesSource).map((ip) => ({ ip, flags: ip === null ? NodeFlag.deleted : 0 })),
        PEER_PORT,
      ),
    [Control.reloadNodesFile]: () => reloadNodes(daemon),
    async [Control.getRunState]() {
      if (!daemon.hasStarted) return u32s(RUN_STATE.firstRecovery);
      return u32s((await daemon.askHost('hasStarted')) ? RUN_STATE.running : RUN_STATE.startup);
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
        [Date.now(), settings.startedAtMs, daemon.lastRecovery.startedAtMs, daemon.lastRecovery.endedAtMs].map(
          encodeTime,
        ),
      ),

    [Control.setRecoveryMode]: async ({ data }) =>
      void (data.readUInt32LE() !== 0 && (await cluster.administer({ action: 'recover' }))),
    [Control.stopNode]: administer({ action: 'stop' }),
    [Control.continueNode]: administer({ action: 'continue' }),
    [Control.disableNode]: administer({ action: 'disable' }),
    [Control.enableNode]: administer({ action: 'enable' }),
    [Control.setBanState]({ data }) {
      const durationMs = Math.min(data.readUInt32LE(4) * 1000, DURATION_MS_MAX);
      if (data.readUInt32LE() !== daemon.pnn || (durationMs > 0 && tunables.EnableBans === 0))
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
      if (service === Service.leader) void daemon.announceLeader();
      return undefined;
    },
    [Control.deregisterService]: ({ service }, client) => {
      clients.deregister(local(client), service);
    },
    [Control.registerNotify]({ data }, client) {
      const { farewells } = local(client);
      if (farewells.has(data.readBigUInt64LE()) || farewells.size >= FAREWELLS_MAX) return -1;
      farewells.set(data.readBigUInt64LE(), bytesAt(data, 12, data.readUInt32LE(8)));
      return;
    },
    [Control.deregisterNotify]: ({ data }, client) => (local(client).farewells.delete(data.readBigUInt64LE()) ? 0 : -1),
    [Control.echoData]: ({ data }) => sleep(Math.min(data.readUInt32LE(), ECHO_DELAY_MS_MAX), data),

    [Control.getDebug]: () => u32s(settings.logLevel),
    [Control.setDebug]: ({ data }) => {
      daemon.log.level = logLevelOf((settings.logLevel = data.readInt32LE()));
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
      await daemon.askHost('tune', tuningOf(tunables));
      return;
    },
    async [Control.statistics]() {
      const status = await cluster.status();
      const openCalls = [...clients.all].reduce((sum, client) => sum + client.openCalls, 0);
      const memoryBytes = status.local.memoryUsedBytes;
      return daemon.statistics.encode({
        clients: clients.all.size,
        frozen: daemon.freezer.isFrozen,
        recovering: isRecovering(status),
        openCalls,
        memoryBytes,
      });
    },
    [Control.statisticsReset]: () => {
      daemon.statistics = new Statistics();
    },
  };
}
