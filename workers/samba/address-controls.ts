import type { MainzError } from '../../api/errors.js';
import type { AdminCommand } from '../../api/types.js';
import { decodeAddress, encodeAddress, SOCKET_ADDRESS_BYTES } from '../../net/ip.js';
import { formatConnection, parseConnections } from '../../net/addresses/tcp-table.js';
import {
  bytesAt,
  Control,
  cString,
  NO_REPLY,
  readCString,
  Service,
  u32s,
  UNKNOWN_NODE,
} from '../../net/samba/protocol.js';
import type { InterfaceState, LocalAddress } from '../addresses/commands.js';
import type { AddressChange } from '../addresses/host-services.js';
import type { ThreadSession } from '../session/thread-session.js';
import { askHost } from './ask-host.js';
import { type ControlHandler, local } from './controls.js';
import type { Router } from './router.js';
import type { SambaSettings } from './settings.js';

const INTERFACE_NAME_BYTES = 18;
const NO_INTERFACE = 0xffffffff;
const NOT_PUBLIC = 1;

export interface AddressControlsEnvironment {
  readonly settings: Pick<SambaSettings, 'addressesPath'>;
  readonly cluster: Pick<ThreadSession, 'administer' | 'call'>;
}

export interface TakeoverEnvironment {
  readonly pnn: number;
  readonly cluster: Pick<ThreadSession, 'call'>;
  readonly router: Pick<Router, 'members' | 'control'>;
  deliver(service: bigint, data: Buffer): void;
}

/** What the clients are told. smbd closes its connections to an address when it hears of the release. */
export function messageFor(change: AddressChange): [service: bigint, data: Buffer] {
  if (change.event === 'ipreallocated') return [Service.ipReallocated, Buffer.alloc(0)];
  return [change.event === 'takeip' ? Service.takeIp : Service.releaseIp, cString(change.address)];
}

/** Addresses move without being asked to, so this waits for them, and then has the members run their scripts. */
export async function answerTakeoverRun(env: TakeoverEnvironment, replyTo: bigint): Promise<void> {
  const isSettled = await askHost(env.cluster, 'settle').catch(() => false);
  const request = { opcode: Control.ipReallocated, service: 0n, flags: NO_REPLY, data: Buffer.alloc(0) };
  if (isSettled) await Promise.all(env.router.members.map((node) => env.router.control(node, request, 0)));
  if (replyTo !== 0n) env.deliver(replyTo, u32s(isSettled ? env.pnn : -1));
}

function encodePublicIp({ address, holder }: LocalAddress): Buffer {
  return Buffer.concat([u32s(holder ?? UNKNOWN_NODE), encodeAddress(address, 0)]);
}

function encodeInterfaces(interfaces: InterfaceState[]): Buffer {
  const entries = interfaces.flatMap(({ name, isUp, addressCount }) => [
    Buffer.concat([Buffer.from(name)], INTERFACE_NAME_BYTES),
    Buffer.of(Number(isUp), 0),
    u32s(addressCount),
  ]);
  return Buffer.concat([u32s(interfaces.length), ...entries]);
}

function decodeAddressInfo(data: Buffer): { ip: string; bits: number; names: string } {
  const names = readCString(bytesAt(data, 36, data.readUInt32LE(32)));
  return { ip: decodeAddress(data, 0).ip, bits: data.readUInt32LE(28), names };
}

/** The controls about public addresses, interfaces and clients' connections. */
export function addressControls({ settings, cluster }: AddressControlsEnvironment): Record<number, ControlHandler> {
  const administer = async (command: AdminCommand): Promise<undefined> => {
    await cluster.administer(command);
  };
  const noteConnection = async (data: Buffer, kind: 'open' | 'added' | 'closed'): Promise<undefined> => {
    const [client, server] = [decodeAddress(data, 0), decodeAddress(data, SOCKET_ADDRESS_BYTES)];
    const connection = formatConnection({ serverPort: server.port, client: client.ip, clientPort: client.port });
    await askHost(cluster, 'noteConnection', server.ip, connection, kind);
  };
  // The tool sends releases and a takeover on its own schedule. Each only names the next holder, so none can do harm.
  const move: ControlHandler = async ({ data }) => {
    const [node, address] = [data.readUInt32LE(), decodeAddress(data, 4).ip];
    const { addresses } = await askHost(cluster, 'list');
    if (addresses.some((each) => each.address === address)) await administer({ action: 'moveAddress', address, node });
  };
  return {
    async [Control.getPublicIps]() {
      const { addresses } = await askHost(cluster, 'list');
      return Buffer.concat([u32s(addresses.length), ...addresses.map(encodePublicIp)]);
    },
    async [Control.getPublicIpInfo]({ data }) {
      const { ip } = decodeAddress(data, 0);
      const { addresses, interfaces } = await askHost(cluster, 'list');
      const entry = addresses.find(({ address }) => address === ip);
      if (entry === undefined) return -1;
      const own = interfaces.filter(({ name }) => entry.interfaces.includes(name));
      const active = own.findIndex(({ name }) => name === entry.active);
      return Buffer.concat([encodePublicIp(entry), u32s(active < 0 ? NO_INTERFACE : active), encodeInterfaces(own)]);
    },
    [Control.getInterfaces]: async () => encodeInterfaces((await askHost(cluster, 'list')).interfaces),
    async [Control.setLinkState]({ data }) {
      const name = readCString(bytesAt(data, 0, INTERFACE_NAME_BYTES));
      await askHost(cluster, 'declareLink', name, data.readUInt16LE(INTERFACE_NAME_BYTES) !== 0);
    },

    [Control.releaseIp]: move,
    [Control.takeoverIp]: move,
    [Control.addPublicIp]({ data }) {
      const { ip, bits, names } = decodeAddressInfo(data);
      return administer({ action: 'addAddress', address: `${ip}/${bits}`, interfaces: names.split(',') });
    },
    // Success here says only that the address is off the list.
    [Control.deletePublicIp]: ({ data }): Promise<undefined> =>
      administer({ action: 'removeAddress', address: decodeAddress(data, 0).ip }).catch((error: MainzError) =>
        error.code === 'TIMEOUT' ? undefined : Promise.reject(error),
      ),
    [Control.reloadPublicIps]: async () =>
      settings.addressesPath === undefined ? undefined : administer({ action: 'reloadAddresses' }),
    [Control.ipReallocated]: async () => {
      await askHost(cluster, 'reallocated');
    },
    async [Control.sendGratuitousArp]({ data }) {
      const { ip, names } = decodeAddressInfo(data);
      await askHost(cluster, 'advertise', ip, names);
    },

    [Control.tcpClient]({ data }, client) {
      local(client).servesSmbClient = true;
      return noteConnection(data, 'open');
    },
    [Control.tcpClientDisconnected]: ({ data }) => noteConnection(data, 'closed'),
    [Control.tcpClientPassed]: () => undefined,
    [Control.addTickle]: ({ data }) => noteConnection(data, 'added'),
    [Control.removeTickle]: ({ data }) => noteConnection(data, 'closed'),
    async [Control.getTickles]({ data }) {
      const { ip, port } = decodeAddress(data, 0);
      const all = await askHost(cluster, 'connectionsOf', ip);
      if (all === undefined) return NOT_PUBLIC;
      const pairs = parseConnections(all)
        .filter(({ serverPort }) => port === 0 || serverPort === port)
        .map((each) =>
          Buffer.concat([encodeAddress(each.client, each.clientPort), encodeAddress(ip, each.serverPort)]),
        );
      return Buffer.concat([encodeAddress(ip, port), u32s(pairs.length), ...pairs]);
    },
  };
}
