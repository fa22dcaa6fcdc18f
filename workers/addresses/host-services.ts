import { setTimeout as sleep } from 'node:timers/promises';
import { MainzError, messageOf } from '../../api/errors.js';
import type { ClusterStatus, ScriptStatus } from '../../api/types.js';
import { AddressAgent, type AddressEnvironment, type Failure, type Placement } from '../../engine/addresses/agent.js';
import { Connections } from '../../engine/addresses/connections.js';
import { addressStatus, isCarriedOut, type Plan } from '../../engine/addresses/layout.js';
import type { Membership } from '../../engine/cluster/membership.js';
import { AddressTable } from '../../net/addresses/interfaces.js';
import type { AddressHelperNotice } from './helper-protocol.js';
import { Health } from './health.js';
import type { PreparedHost, Tuning } from './host-setup.js';
import type { Log } from '../coordinator/log.js';

const POLL_MS = 20;
/** A step is followed by a rest this many times as long, which leaves the thread to the heartbeats. */
const REST_FACTOR = 4;
/** A step may have been long only because the process was held up. */
const REST_MS_MAX = 200;
/** For a release that neither the scripts nor the direct removal bring about. */
const RELEASE_SLACK_MS = 5000;

export type AddressChange = { event: 'takeip' | 'releaseip'; address: string } | { event: 'ipreallocated' };

/** Joins the placing of addresses and the node's health to the address helper. A node without one only answers its peers. */
export class HostServices implements AddressEnvironment {
  readonly agent: AddressAgent;
  readonly connections: Connections;
  readonly health: Health | undefined;
  /** Interfaces that a script has declared down. */
  private readonly declaredDown = new Set<string>();
  private kernelLinksUp: string[] = [];
  private readonly scripts = new Map<string, ScriptStatus[]>();
  private dropAtMs = 0;
  private stepTimer: NodeJS.Timeout | undefined = undefined;
  private restsUntilMs = 0;
  private stepCount = 0;
  /** The last step after which every address was where it belongs. */
  private settledStep = 0;
  private checkedPlan: Plan | undefined = undefined;
  private lastLayout = '';
  private isStopped = false;

  constructor(
    readonly membership: Membership,
    readonly host: PreparedHost | undefined,
    homeAddress: string | undefined,
    private readonly log: Log,
    private readonly onChange: (change: AddressChange) => void,
  ) {
    this.agent = new AddressAgent(membership, this);
    this.connections = new Connections(membership.node, this.agent);
    this.health = host && new Health(membership, host);
    if (host === undefined) return;
    this.agent.configured = host.addresses ?? [];
    this.agent.home = homeAddress;
    this.tune(host.tuning);
    host.helper.listen((notice) => this.onNotice(notice));
    void host.helper.ended.then((error) => this.isStopped || membership.node.env.fail(error));
  }

  get prepared(): PreparedHost {
    if (this.host !== undefined) return this.host;
    throw new MainzError('INVALID', 'this node was started without public addresses');
  }

  tick(): void {
    this.renewCover();
    if (this.agent.configured.length > 0 || this.agent.reports.version > 0) this.wake();
  }

  wake(): void {
    this.stepTimer ??= setTimeout(() => this.step(), Math.max(0, this.restsUntilMs - performance.now()));
  }

  private step(): void {
    this.stepTimer = undefined;
    if (this.isStopped) return;
    const startedAtMs = performance.now();
    this.agent.step();
    this.connections.tick();
    this.renewCover();
    this.noticeLayout();
    this.stepCount++;
    if (this.isSettled) this.settledStep = this.stepCount;
    const now = performance.now();
    this.restsUntilMs = now + Math.min(REST_FACTOR * (now - startedAtMs), REST_MS_MAX);
  }

  private get isSettled(): boolean {
    const { plan, placements, reports } = this.agent;
    if (reports.version === 0) return true;
    if (this.membership.node.ownSeat.since === 0) return placements.length === 0;
    return plan !== undefined && isCarriedOut(plan) && reports.members().every(({ heard }) => heard >= reports.serial);
  }

  /** Resolves with whether every address has got to where it belongs, after all that has changed so far. */
  untilSettled(timeoutMs: number): Promise<boolean> {
    const { stepCount } = this;
    this.wake();
    return this.until(() => this.settledStep > stepCount, timeoutMs);
  }

  private noticeLayout(): void {
    const { plan } = this.agent;
    if (plan === undefined || plan === this.checkedPlan) return;
    this.checkedPlan = plan;
    const layout = JSON.stringify([this.membership.node.committed.generation, ...plan.targets]);
    if (layout === this.lastLayout || !isCarriedOut(plan)) return;
    this.lastLayout = layout;
    void this.reallocated();
  }

  async reallocated(): Promise<void> {
    await this.health?.run('ipreallocated');
    if (!this.isStopped) this.onChange({ event: 'ipreallocated' });
  }

  onRecovery(hasFinished: boolean): void {
    void this.health?.run(hasFinished ? 'recovered' : 'startrecovery');
    // Scripts count on this event after a recovery even in a cluster without addresses.
    if (hasFinished && this.agent.reports.version === 0) void this.reallocated();
  }

  private renewCover(): void {
    const dropAtMs = this.agent.placements.length === 0 ? 0 : this.agent.dropAtMs;
    if (dropAtMs === this.dropAtMs || this.isStopped || this.host === undefined) return;
    this.dropAtMs = dropAtMs;
    this.host.helper.tell('cover', dropAtMs);
  }

  take(placement: Placement, former: string | undefined, done: (failure?: Failure) => void): void {
    const { helper } = this.prepared;
    const { address } = placement;
    this.renewCover();
    this.conclude('takeip', placement, helper.call('take', placement, former), (failure) => {
      if (failure === undefined) helper.tell('announce', address, this.connections.inherit(address));
      done(failure);
    });
  }

  release(placement: Placement, force: boolean, done: (failure?: Failure) => void): void {
    this.conclude('releaseip', placement, this.prepared.helper.call('release', placement, force), done);
  }

  private conclude(
    event: 'takeip' | 'releaseip',
    { address, interface: name }: Placement,
    call: Promise<Failure | undefined>,
    done: (failure?: Failure) => void,
  ): void {
    const verb = event === 'takeip' ? 'taken' : 'released';
    void call
      .catch((error) => ({ problem: messageOf(error), isLapse: false }))
      .then((failure) => {
        if (this.isStopped) return;
        if (failure !== undefined) this.log.warn(`${address} is not ${verb}: ${failure.problem}`);
        else this.log.info(`${address} is ${verb} on ${name}`);
        if (failure === undefined) this.onChange({ event, address });
        done(failure);
      });
  }

  private onNotice(notice: AddressHelperNotice): void {
    if (this.isStopped) return;
    switch (notice.kind) {
      case 'links':
        this.kernelLinksUp = notice.up;
        return this.updateLinks();
      case 'lost':
        this.log.warn(`${notice.address} is gone from its interface, or its lease is running out`);
        // After the reply to a takeover that came in the same read.
        setImmediate(() => {
          if (!this.isStopped) this.agent.lost(notice.address);
        });
        return;
      case 'connections':
        return this.connections.observe(notice.address, notice.connections);
      case 'warning':
        return this.log.warn(notice.message);
      case 'scripts':
        this.scripts.set(notice.event, notice.scripts);
        for (const { script, event, outcome, exitCode, output } of notice.scripts) {
          if (outcome !== 'ok') this.log.warn({ exitCode, output }, `${script} ${event}: ${outcome}`);
          else if (output !== '') this.log.info({ output }, `${script} ${event}`);
        }
    }
  }

  declareLink(name: string, isUp: boolean): void {
    if (isUp) this.declaredDown.delete(name);
    else this.declaredDown.add(name);
    this.updateLinks();
  }

  private updateLinks(): void {
    this.agent.linksUp = new Set(this.kernelLinksUp.filter((name) => !this.declaredDown.has(name)));
  }

  tune(tuning: Tuning): void {
    this.prepared.tuning = tuning;
    this.agent.takesOver = tuning.takesOver;
    this.agent.failsBack = tuning.failsBack;
    this.prepared.helper.tell('setScriptTimeout', tuning.scriptTimeoutMs);
  }

  status(): Pick<ClusterStatus, 'addresses' | 'scripts'> {
    return { addresses: addressStatus(this.agent.reports.members()), scripts: [...this.scripts.values()].flat() };
  }

  /** Resolves with whether the condition came true in time. */
  async until(condition: () => boolean, timeoutMs: number): Promise<boolean> {
    const endsAtMs = performance.now() + timeoutMs;
    while (!condition()) {
      if (this.isStopped || performance.now() > endsAtMs) return false;
      await sleep(POLL_MS);
    }
    return true;
  }

  untilReleased(): Promise<boolean> {
    const timeoutMs = (this.host?.tuning.scriptTimeoutMs ?? 0) + RELEASE_SLACK_MS;
    return this.until(() => this.agent.placements.length === 0, timeoutMs);
  }

  /** Releases the addresses and stops the services, while the node still serves the scripts and those services. */
  async leave(): Promise<void> {
    this.agent.isLeaving = true;
    this.agent.step();
    if (!(await this.untilReleased())) await this.host?.helper.call('dropAll').catch(() => {});
    await this.health?.shutDown();
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    clearTimeout(this.stepTimer);
    await this.host?.helper.call('dropAll').catch(() => {
      const table = new AddressTable();
      return Promise.allSettled(this.agent.placements.map(({ address }) => table.set(address, undefined)));
    });
    await this.health?.shutDown();
  }
}
