import { setMaxListeners } from 'node:events';
import { existsSync } from 'node:fs';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { MainzError, messageOf } from '../../api/errors.js';
import type { Failure, Placement, PublicAddress } from '../../engine/addresses/agent.js';
import { advertise, tickle } from '../../net/addresses/announce.js';
import { type EventResult, EventScripts, listScripts } from '../../net/scripts/event-scripts.js';
import { AddressTable, type Interface, listInterfaces, listPlacements } from '../../net/addresses/interfaces.js';
import { readPublicAddresses } from '../../net/user-files/public-addresses.js';
import { runScript } from '../../net/scripts/run-script.js';
import { parseConnections, readConnections } from '../../net/addresses/tcp-table.js';
import { monotonicMs } from '../threads/clock.js';
import { noteLeftovers, readLeftovers } from './leftovers.js';
import type { AddressHelperNotice, AddressHelperSettings } from './helper-protocol.js';

const SURVEY_MS = 1000;
/** Before each announcement. Linux answers one stray segment of a connection in 500 ms. */
const ANNOUNCEMENT_DELAYS_MS = [0, 600, 1100, 1100];
const LAPSE: Failure = { problem: 'the lease is running out', isLapse: true };

/** An address that may be on the host. */
interface Taken {
  placement: Placement;
  /** It is there, and nothing is being done to it. */
  isSettled: boolean;
}

const wordsOf = (placement: Placement): string[] => [
  placement.interface,
  placement.address,
  `${placement.prefixLength}`,
];

/**
 * Does to the host what the coordinator decides. It has a process of its own, since a fork would hold up the node's
 * heartbeats, and since it can then remove the addresses of a node that is frozen or has been killed.
 */
export class AddressHelper {
  private readonly scripts: EventScripts;
  private readonly table = new AddressTable();
  private readonly taken = new Map<string, Taken>();
  private watched: string[] = [];
  /** Aborted while no lease covers the addresses. */
  private lease = new AbortController();
  private dropAtMs = 0;
  private dropTimer: NodeJS.Timeout | undefined = undefined;
  private scan: Promise<void> | undefined = undefined;
  private listing: Promise<Interface[]> | undefined = undefined;
  private noting: Promise<void> | undefined = undefined;
  private lastWarning = '';

  constructor(
    private readonly settings: AddressHelperSettings,
    private readonly tell: (notice: AddressHelperNotice) => void,
  ) {
    const { scriptsDirectory, scriptTimeoutMs } = settings;
    this.scripts = new EventScripts(scriptsDirectory, scriptTimeoutMs, (event, scripts) =>
      tell({ kind: 'scripts', event, scripts }),
    );
    this.lease.abort();
  }

  /** Removes what an earlier run has left, and runs `init`. */
  async start(addresses: string[]): Promise<{ hasScripts: boolean }> {
    const { dataDir, scriptsDirectory } = this.settings;
    const leftovers = readLeftovers(dataDir);
    await Promise.all([...addresses, ...leftovers].map((address) => this.table.set(address, undefined)));
    if (leftovers.length > 0) noteLeftovers(dataDir, []);
    const { outcome, problem } = await this.scripts.run('init');
    if (outcome !== 'ok') throw new MainzError('UNAVAILABLE', problem);
    await this.watch(addresses);
    void this.keepSurveying();
    return { hasScripts: (await listScripts(scriptsDirectory)).length > 0 };
  }

  readAddresses(): PublicAddress[] | undefined {
    const { addressesPath, ownAddresses } = this.settings;
    return addressesPath === undefined ? undefined : readPublicAddresses(addressesPath, ownAddresses);
  }

  /** From now on these are removed whenever they are on the host without having been taken. */
  async watch(addresses: string[]): Promise<void> {
    const fresh = addresses.filter((address) => !this.watched.includes(address) && !this.taken.has(address));
    const used = fresh.length > 0 && (await listPlacements()).find(({ address }) => fresh.includes(address));
    if (used) throw new MainzError('INVALID', `${used.address} is on ${used.interface} already; remove it there first`);
    this.watched = addresses;
    await this.survey();
  }

  /** At this time of the system's monotonic clock the addresses are removed, whatever the scripts are doing. */
  cover(dropAtMs: number): void {
    this.dropAtMs = dropAtMs;
    const leftMs = this.dropAtMs - monotonicMs();
    clearTimeout(this.dropTimer);
    if (dropAtMs === 0) {
      void this.lapse();
      return;
    }
    if (leftMs > 0 && this.lease.signal.aborted) {
      this.lease = new AbortController();
      setMaxListeners(0, this.lease.signal);
    }
    // If this process was held up itself, a renewal may be waiting to be read, even behind some that are out of date.
    const check = (): unknown => (monotonicMs() < this.dropAtMs ? this.cover(this.dropAtMs) : this.lapse());
    this.dropTimer = setTimeout(() => setImmediate(check), Math.max(0, leftMs));
  }

  private async lapse(): Promise<void> {
    if (this.lease.signal.aborted) return;
    this.lease.abort();
    for (const [address, taken] of this.taken) if (taken.isSettled) this.lose(address, taken);
    await this.removeTaken();
  }

  private lose(address: string, taken: Taken): void {
    taken.isSettled = false;
    this.tell({ kind: 'lost', address });
  }

  private async removeTaken(): Promise<boolean> {
    const removals = [...this.taken.keys()].map((address) => this.table.set(address, undefined));
    return Promise.all(removals).then(
      () => true,
      (error) => {
        this.warn(error);
        return false;
      },
    );
  }

  async dropAll(): Promise<void> {
    this.cover(0);
    await this.scripts.cancelAll();
    if (this.taken.size > 0 && (await this.removeTaken())) noteLeftovers(this.settings.dataDir, []);
  }

  async take(placement: Placement, former: string | undefined): Promise<Failure | undefined> {
    const { address } = placement;
    const { signal } = this.lease;
    const taken = { placement, isSettled: false };
    this.taken.set(address, taken);
    try {
      await this.note();
      const { outcome, problem } = await (former === undefined
        ? this.scripts.run('takeip', wordsOf(placement), signal)
        : this.scripts.run('updateip', [former, ...wordsOf(placement)], signal));
      if (outcome !== 'ok') throw new Error(problem);
      if (!signal.aborted) await this.table.set(address, placement);
      signal.throwIfAborted();
      taken.isSettled = true;
      return undefined;
    } catch (error) {
      if (!signal.aborted) return { problem: messageOf(error), isLapse: false };
      // The script may have added it in its last moment.
      await this.table.set(address, undefined).catch((cause) => this.warn(cause));
      return LAPSE;
    }
  }

  async release(placement: Placement, force: boolean): Promise<Failure | undefined> {
    const { address } = placement;
    const { signal } = this.lease;
    // The next holder must hear of the connections that were made since the last survey.
    if (this.taken.get(address)?.isSettled === true) await this.scanConnections();
    this.taken.set(address, { placement, isSettled: false });
    const problem = await new Promise<string>((resolve) => {
      const stopWaiting = (): void => resolve('');
      signal.addEventListener('abort', stopWaiting);
      if (signal.aborted) stopWaiting();
      void this.scripts.run('releaseip', wordsOf(placement)).then((result) => {
        signal.removeEventListener('abort', stopWaiting);
        resolve(result.problem);
      });
    });
    if (problem !== '' && !force) return { problem, isLapse: false };
    try {
      await this.table.set(address, undefined);
    } catch (error) {
      return { problem: messageOf(error), isLapse: false };
    }
    this.taken.delete(address);
    await this.note().catch((error) => this.warn(error));
    return undefined;
  }

  /** One write serves all the changes of a turn, since it holds this process up. */
  private note(): Promise<void> {
    this.noting ??= nextTurn().then(() => {
      this.noting = undefined;
      noteLeftovers(this.settings.dataDir, [...this.taken.keys()]);
    });
    return this.noting;
  }

  /** Draws the neighbours and the last holder's clients to an address that has been taken. */
  async announce(address: string, connections: string[]): Promise<void> {
    const taken = this.taken.get(address);
    const clients = parseConnections(connections);
    for (const delayMs of ANNOUNCEMENT_DELAYS_MS) {
      await sleep(delayMs);
      if (taken?.isSettled !== true || this.taken.get(address) !== taken) return;
      await this.advertise(address, taken.placement.interface).catch((error) => this.warn(error));
      if (clients.length > 0) await tickle(address, clients).catch((error) => this.warn(error));
    }
  }

  async advertise(address: string, name: string): Promise<void> {
    // Many addresses are announced at once, and each listing is a process.
    this.listing ??= listInterfaces().finally(() => {
      this.listing = undefined;
    });
    const found = (await this.listing).find((each) => each.name === name);
    if (found === undefined) throw new MainzError('INVALID', `there is no interface ${JSON.stringify(name)}`);
    await advertise(address, found);
  }

  runEvent(event: string): Promise<EventResult> {
    return this.scripts.run(event);
  }

  async notify(event: string): Promise<void> {
    const { notifyScript } = this.settings;
    if (notifyScript === undefined || !existsSync(notifyScript)) return;
    const { exitCode, output } = await runScript(notifyScript, [event], AbortSignal.timeout(this.scripts.timeoutMs));
    if (exitCode !== 0) this.warn(`${notifyScript} ${event} ${exitCode === null ? 'timed out' : 'failed'}: ${output}`);
  }

  setScriptTimeout(timeoutMs: number): void {
    this.scripts.timeoutMs = timeoutMs;
  }

  private async keepSurveying(): Promise<void> {
    for (;;) {
      await sleep(SURVEY_MS);
      await Promise.all([this.survey().catch((error) => this.warn(error)), this.scanConnections()]);
    }
  }

  private get settled(): Taken[] {
    return [...this.taken.values()].filter(({ isSettled }) => isSettled);
  }

  private isStill(taken: Taken): boolean {
    return taken.isSettled && this.taken.get(taken.placement.address) === taken;
  }

  /** Finds links that have changed, and addresses that something else has added or removed. */
  private async survey(): Promise<void> {
    if (this.watched.length === 0) return;
    const { settled } = this;
    const free = this.watched.filter((address) => !this.taken.has(address));
    const interfaces = await listInterfaces();
    const present = new Set(interfaces.flatMap(({ placements }) => placements.map(({ address }) => address)));
    this.tell({ kind: 'links', up: interfaces.filter(({ isUp }) => isUp).map(({ name }) => name) });
    for (const taken of settled) {
      const { address } = taken.placement;
      if (this.isStill(taken) && !present.has(address)) this.lose(address, taken);
    }
    for (const address of free) {
      if (!present.has(address) || this.taken.has(address) || !this.watched.includes(address)) continue;
      this.warn(`${address} is on this host, which has not taken it, so it is removed`);
      await this.table.set(address, undefined);
    }
  }

  private scanConnections(): Promise<void> {
    const { settled } = this;
    if (settled.length === 0) return Promise.resolve();
    this.scan ??= readConnections(settled.map(({ placement }) => placement.address))
      .then((found) => {
        for (const { placement } of settled.filter((taken) => this.isStill(taken))) {
          const { address } = placement;
          this.tell({ kind: 'connections', address, connections: found.get(address) ?? [] });
        }
      })
      .catch((error) => this.warn(error))
      .finally(() => {
        this.scan = undefined;
      });
    return this.scan;
  }

  private warn(cause: unknown): void {
    const message = messageOf(cause);
    if (message === this.lastWarning) return;
    this.lastWarning = message;
    this.tell({ kind: 'warning', message });
  }
}
