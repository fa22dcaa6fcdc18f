import { z } from 'zod';
import { MainzError } from '../../api/errors.js';
import { PUBLIC_ADDRESSES_MAX } from '../../api/limits.js';
import type { PublicAddress } from '../../engine/addresses/agent.js';
import type { Stake } from '../../engine/addresses/layout.js';
import { parseCommand, resolveNode } from '../../engine/cluster/commands.js';
import { canonicalIp } from '../../net/ip.js';
import { mistakeInCommand, parsePublicAddress } from '../../net/user-files/public-addresses.js';
import type { HostServices } from './host-services.js';
import type { Tuning } from './host-setup.js';

const MOVE_TIMEOUT_MS = 120_000;
/** The ctdb tool asks again after 10 s. */
const SETTLE_TIMEOUT_MS = 8000;
const COMMANDS_OPEN_MAX = 1024;

const address = z.string().max(64);
const commandSchema = z.discriminatedUnion('action', [
  z.strictObject({ action: z.literal('moveAddress'), address, node: z.union([z.int(), z.string()]).optional() }),
  z.strictObject({ action: z.literal('addAddress'), address, interfaces: z.array(z.string().max(64)) }),
  z.strictObject({ action: z.literal('removeAddress'), address }),
  z.strictObject({ action: z.literal('reloadAddresses') }),
]);

export function isAddressCommand(command: unknown): boolean {
  const action = (command as { action?: unknown } | null | undefined)?.action;
  return commandSchema.options.some(({ shape }) => shape.action.value === action);
}

export interface InterfaceState {
  name: string;
  isUp: boolean;
  addressCount: number;
}

export interface LocalAddress extends PublicAddress {
  holder: number | null;
  /** The interface that has it, if this node does. */
  active: string | undefined;
}

/** What administrators and the ctdb tool can ask about addresses. Only `administer` takes input that is unchecked. */
export class AddressCommands {
  private lastChange: Promise<unknown> = Promise.resolve();
  private openCount = 0;

  constructor(private readonly services: HostServices) {}

  async administer(input: unknown): Promise<void> {
    const command = parseCommand(commandSchema, input);
    await this.counted(async () => {
      if (command.action === 'moveAddress') return this.move(ipOf(command.address), command.node);
      if (command.action === 'removeAddress') return this.remove(ipOf(command.address));
      await (command.action === 'addAddress' ? this.add(command.address, command.interfaces) : this.reload());
      await this.services.untilSettled(SETTLE_TIMEOUT_MS);
    });
  }

  /** For whatever waits. */
  private async counted<T>(work: () => Promise<T>): Promise<T> {
    if (this.openCount >= COMMANDS_OPEN_MAX) throw new MainzError('BUSY', 'too many commands are under way');
    this.openCount++;
    try {
      return await work();
    } finally {
      this.openCount--;
    }
  }

  private async move(ip: string, wanted: number | string | undefined): Promise<void> {
    const { agent, membership } = this.services;
    const { id } = resolveNode(membership.node, wanted);
    const stake = (): Stake | undefined => agent.plan?.stakes.get(ip)?.find(({ member }) => member.id === id);
    const isKnown = (): boolean => agent.reports.version === 0 || agent.plan !== undefined;
    if (
      !(await this.services.until(isKnown, membership.node.timing.unavailableAfterMs)) ||
      !membership.node.ownSeat.serving
    )
      throw new MainzError('UNAVAILABLE', 'this node is not in touch with every member');
    const first = stake();
    if (first === undefined) throw new MainzError('INVALID', `node ${id} is not active, or does not list ${ip}`);
    const refusal = (): MainzError => {
      const why = stake()?.problem ?? 'it is not ok, its interface is down, or another command came between';
      return new MainzError('UNAVAILABLE', `node ${id} cannot take ${ip}: ${why}`);
    };
    if (first.willing === 'no') throw refusal();
    const { incarnation } = first.member;
    agent.pin(ip, incarnation);
    this.services.wake();
    const isOff = (): boolean =>
      agent.pins.get(ip)?.to !== incarnation ||
      (agent.plan !== undefined && stake()?.member.incarnation !== incarnation);
    const isThere = (): boolean => stake()?.phase === 'held';
    if (!(await this.services.until(() => isThere() || isOff(), MOVE_TIMEOUT_MS)))
      throw new MainzError('TIMEOUT', `${ip} has not reached node ${id} yet`);
    if (!isThere()) throw refusal();
  }

  private add(network: string, interfaces: string[]): Promise<void> {
    const entry = parsePublicAddress(network, interfaces, this.services.prepared.ownAddresses, mistakeInCommand);
    return this.change((entries) => {
      if (entries.some((known) => known.address === entry.address))
        throw new MainzError('INVALID', `this node lists ${entry.address} already`);
      return [...entries, entry];
    });
  }

  private async remove(ip: string): Promise<void> {
    await this.change((entries) => {
      if (entries.every((known) => known.address !== ip))
        throw new MainzError('INVALID', `this node does not list ${ip}`);
      return entries.filter((known) => known.address !== ip);
    });
    await this.services.untilSettled(SETTLE_TIMEOUT_MS);
    if (this.services.agent.phaseOf(ip) !== null)
      throw new MainzError('TIMEOUT', `${ip} is off this node's list, but its release has not succeeded yet`);
  }

  private reload(): Promise<void> {
    return this.change(async (entries) => {
      const listed = await this.services.prepared.helper.call('readAddresses');
      if (listed !== undefined || entries.length === 0) return listed ?? [];
      throw new MainzError('INVALID', 'the file of public addresses is missing; to list none, make it empty');
    });
  }

  /** One at a time, since each waits for the address helper. */
  private change(
    edit: (entries: readonly PublicAddress[]) => PublicAddress[] | Promise<PublicAddress[]>,
  ): Promise<void> {
    const { agent, prepared } = this.services;
    if (prepared.addresses === undefined)
      throw new MainzError('INVALID', 'this node was started without public addresses');
    const change = this.lastChange.then(async () => {
      const entries = await edit(agent.configured);
      const names = entries.map((entry) => entry.address);
      const unreleased = agent.placements.filter((placement) => !names.includes(placement.address));
      if (entries.length > PUBLIC_ADDRESSES_MAX || unreleased.length > PUBLIC_ADDRESSES_MAX)
        throw new MainzError('FULL', `a node lists at most ${PUBLIC_ADDRESSES_MAX} public addresses`);
      await prepared.helper.call('watch', names);
      agent.configured = entries;
      this.services.wake();
    });
    this.lastChange = change.catch(() => {});
    return change;
  }

  /** Resolves with whether every address has got to where it belongs. */
  settle(): Promise<boolean> {
    return this.counted(() => this.services.untilSettled(SETTLE_TIMEOUT_MS));
  }

  list(): { addresses: LocalAddress[]; interfaces: InterfaceState[] } {
    const { configured, placements, linksUp } = this.services.agent;
    const holders = new Map(this.services.status().addresses.map((each) => [each.address, each]));
    return {
      addresses: configured.map((entry) => {
        const { state, node = null } = holders.get(entry.address) ?? {};
        const active = placements.find((placement) => placement.address === entry.address)?.interface;
        return { ...entry, holder: state === 'taking' && active === undefined ? null : node, active };
      }),
      interfaces: [...new Set(configured.flatMap(({ interfaces }) => interfaces))].map((name) => ({
        name,
        isUp: linksUp.has(name),
        addressCount: placements.filter((placement) => placement.interface === name).length,
      })),
    };
  }

  declareLink(name: string, isUp: boolean): void {
    if (!this.services.agent.configured.some(({ interfaces }) => interfaces.includes(name)))
      throw new MainzError('INVALID', `no public address is for ${JSON.stringify(name)}`);
    this.services.declareLink(name, isUp);
  }

  /** Undefined for an address that this node does not list. */
  connectionsOf(ip: string): string[] | undefined {
    const { agent, connections } = this.services;
    return agent.configured.some((entry) => entry.address === ip) ? connections.of(ip) : undefined;
  }

  noteConnection(ip: string, connection: string, kind: 'open' | 'added' | 'closed'): void {
    const { agent, connections } = this.services;
    // smbd also reports the connections that it closes because of a release, and those are the ones to tickle.
    if (agent.phaseOf(ip) !== 'held') return;
    if (kind === 'closed') connections.remove(ip, connection);
    else connections.add(ip, connection, kind);
  }

  advertise(ip: string, name: string): Promise<void> {
    return this.counted(() => this.services.prepared.helper.call('advertise', ip, name));
  }

  reallocated(): Promise<void> {
    return this.counted(() => this.services.reallocated());
  }

  tune(tuning: Tuning): void {
    this.services.tune(tuning);
  }

  hasStarted(): boolean {
    return this.services.health?.hasStarted ?? true;
  }
}

function ipOf(text: string): string {
  const ip = canonicalIp(text.trim().replace(/\/\d+$/, ''));
  if (ip === undefined) throw new MainzError('INVALID', `${JSON.stringify(text)} is not an IP address`);
  return ip;
}
