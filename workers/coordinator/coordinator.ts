import { createHash, randomUUID } from 'node:crypto';
import { MessageChannel } from 'node:worker_threads';
import type { ClusterEvent } from '../../api/backend.js';
import { MainzError } from '../../api/errors.js';
import type { Observations } from '../../api/observations.js';
import type { ClusterStatus } from '../../api/types.js';
import { isCalm } from '../../engine/cluster/calm.js';
import type { ClusterMemory, MembershipEnvironment } from '../../engine/cluster/environment.js';
import { Membership } from '../../engine/cluster/membership.js';
import type { BackupsReport, Message, MessageOf, Sender } from '../../engine/cluster/messages.js';
import { clusterStatus, isCaughtUp, warningsOf, whyUnavailable } from '../../engine/cluster/status.js';
import type { View } from '../../engine/cluster/view.js';
import { SUSPECT_MS } from '../../engine/cluster/vitals.js';
import { LeaseBoard } from '../../engine/lease-board.js';
import type { Roster } from '../../engine/records/routes.js';
import { formatAddress } from '../../net/address.js';
import type { Hello } from '../../net/peers/hello.js';
import { TAG_BYTES } from '../../net/peers/preamble.js';
import { monotonicMs } from '../threads/clock.js';
import type { NodeSettings } from '../node/node-options.js';
import { Observer } from '../observation/observer.js';
import type { Milestone } from '../shard/protocol.js';
import { AddressCommands, isAddressCommand } from '../addresses/commands.js';
import { Draining } from './draining.js';
import { GatewayMaps } from './gateway-map.js';
import { Gateways } from './gateways.js';
import { HostServices } from '../addresses/host-services.js';
import { membershipOptions } from './membership-options.js';
import { Peers } from './peers.js';
import type { Resources } from './resources.js';
import { Sessions } from './sessions.js';
import { Shards } from './shards.js';
import { StateWriter } from './state-writer.js';
import { Ticker } from './ticker.js';

/** How long, beyond a lease, a leaving node waits for its gateway to close. A stuck shard's part never does. */
const GATEWAY_CLOSE_MS = 3000;

export interface CoordinatorHandlers {
  onServing(gatewayAddress: string | undefined): void;
  /** The node has left, or has failed. The caller then calls `stop`. */
  onEnd(failure: MainzError | undefined): void;
}

/** Runs the cluster protocol on real links and a real clock, and passes its decisions to the shards and sessions. */
export class Coordinator implements MembershipEnvironment {
  readonly membership: Membership;
  readonly sessions: Sessions;
  readonly gateways: Gateways;
  readonly shards: Shards;
  readonly peers: Peers;
  private readonly board = new LeaseBoard(monotonicMs);
  private readonly draining: Draining;
  private readonly maps: GatewayMaps | undefined;
  private readonly observer: Observer;
  private readonly services: HostServices;
  private readonly addressCommands: AddressCommands;
  private readonly stateWriter: StateWriter | undefined;
  private readonly hello: Hello;
  private readonly ticker: Ticker;
  private warnings: string[] = [];
  /** Of the gateway and Samba's socket. */
  private unopenedCount: number;
  private diskFailure: MainzError | undefined = undefined;
  private gatewayClosingSinceMs = Infinity;
  private stage: 'starting' | 'serving' | 'draining' | 'leaving' | 'stopped' = 'starting';

  constructor(
    settings: NodeSettings,
    private readonly resources: Resources,
    private readonly handlers: CoordinatorHandlers,
  ) {
    const { identity, links, peerPort, gateway, stored, directory, log, lock } = resources;
    const { name, address, cluster } = identity;
    const { samba } = settings;
    this.hello = { name, address, cluster, incarnation: randomUUID(), arbiter: lock?.kind ?? 'a majority' };
    this.membership = new Membership(membershipOptions(settings, resources, this.hello.incarnation), this);
    this.stateWriter =
      directory &&
      new StateWriter(directory, log, {
        // A node that starts on a disk that it cannot use should say so at once. One that has state waits for room.
        isFatal: ({ code }) => this.membership.node.committed.generation === 0 && (code !== 'FULL' || !stored),
        onFatal: (error) => this.fail(error),
      });
    this.shards = new Shards(settings, this.board.buffer, links, {
      onMilestone: (milestone) => this.onMilestone(milestone),
      onComplaint: (generation, reason, about) => this.membership.complain(generation, reason, about),
      onNote: (to, data) => {
        const name = this.membership.node.newest.nodes.find(({ id }) => id === to)?.name;
        if (name !== undefined) this.send(name, { kind: 'note', data: Buffer.from(data).toString('base64') });
      },
      onCopiesInDoubt: (generation) => {
        this.membership.progress.copiesInDoubt = generation;
      },
      onBackupsOverrun: (generation) => this.membership.progress.onBackupsOverrun(generation),
      onCopies: (report) => this.membership.onCopies(report),
      onLog: (level, message) => this.log(level, message),
      onFunctions: (digest) => {
        this.membership.functions = digest;
      },
      onDiskFailure: (error) => this.leaveForDisk(error),
      onFailure: (error) => this.fail(error),
    });
    this.services = new HostServices(this.membership, resources.host, settings.homeAddress, log, (change) => {
      if (samba !== undefined) this.shards.tell(0, { kind: 'addressChange', change });
    });
    this.addressCommands = new AddressCommands(this.services);
    this.observer = new Observer(this.membership.node, this.shards, resources.events, settings.metrics);
    this.sessions = new Sessions(this.shards, this.board.buffer, this.observer, {
      observe: (subject) => this.observer.observe(subject as keyof Observations),
      status: () => this.status(),
      administer: (command) => this.administer(command),
      host: (request) => {
        const { method, parameters } = request as {
          method: keyof AddressCommands | 'admitPeers';
          parameters: unknown[];
        };
        if (method === 'admitPeers') return peerPort?.admitOnly(parameters as (string | null)[]);
        return Reflect.apply(this.addressCommands[method], this.addressCommands, parameters);
      },
    });
    this.peers = new Peers(settings, resources, this.hello, this.membership, this.shards, (error) => this.fail(error));
    this.unopenedCount = Number(gateway !== undefined) + Number(samba !== undefined);
    if (samba !== undefined) {
      const { port1, port2 } = new MessageChannel();
      this.sessions.open(port1, true);
      this.shards.tell(0, { kind: 'openSamba', port: port2 }, [port2]);
    }
    const { node } = this.membership;
    const advertised = node.options.gateway ?? null;
    this.gateways = new Gateways(settings, resources, this.shards, this.sessions, advertised);
    this.draining = new Draining(node, this.shards, advertised, settings.drainMs);
    this.maps = advertised === null ? undefined : new GatewayMaps(node, this.shards);
    this.ticker = new Ticker(
      () => this.tickMs(),
      (untilNextMs) => this.tick(untilNextMs),
    );
  }

  private status(): ClusterStatus {
    const cluster = clusterStatus(this.membership);
    const trouble = this.stateWriter?.trouble;
    return {
      ...cluster,
      ...this.services.status(),
      warnings: [...cluster.warnings, ...this.gateways.warnings(), ...(trouble === undefined ? [] : [trouble])],
      storage: this.shards.storage,
      certificateExpiresAtMs: this.gateways.certificateExpiresAtMs,
      local: this.shards.figures(),
    };
  }

  /** Public addresses have deadlines of their own. */
  private tickMs(): number {
    const { node } = this.membership;
    const mayRest = this.stage === 'serving' && this.services.agent.configured.length === 0 && isCalm(node);
    return mayRest ? node.timing.calmTickMs : node.timing.tickMs;
  }

  private tick(untilNextMs: number): void {
    if (this.stage === 'stopped') return;
    const closingMs = this.now() - this.gatewayClosingSinceMs;
    const { vitals, timing } = this.membership.node;
    if (closingMs > GATEWAY_CLOSE_MS + timing.leaseMs || (closingMs >= 0 && vitals.current.stalledMs > SUSPECT_MS))
      this.finishClosingGateway();
    this.membership.tick(untilNextMs);
    this.peers.tick();
    this.observer.tick();
    this.services.tick();
    if (this.unopenedCount === 0) this.services.health?.tick();
    const warnings = [...warningsOf(this.membership), ...this.gateways.warnings()];
    for (const warning of warnings) if (!this.warnings.includes(warning)) this.log('warn', warning);
    this.warnings = warnings;
    this.review();
  }

  private review(): void {
    const { membership, resources } = this;
    const { ownSeat, listing } = membership.node;
    this.reviewDrain();
    this.maps?.review();
    this.sessions.setUnavailable(whyUnavailable(membership));
    this.board.isCaughtUp = isCaughtUp(membership);
    // A node that was stopped or banned before its restart will not serve until someone says so, through it or another.
    const isOut = membership.node.committed.generation > 0 && (listing?.stopped === true || Boolean(listing?.ban));
    if (
      this.stage === 'starting' &&
      this.unopenedCount === 0 &&
      ((ownSeat.serving && membership.progress.finished && this.board.isCaughtUp) || isOut)
    ) {
      this.stage = 'serving';
      this.handlers.onServing(resources.gateway && formatAddress(resources.gateway));
    }
    if (this.stage === 'leaving' && membership.handover.hasLeft)
      this.handlers.onEnd(this.diskFailure ?? membership.handover.failure);
  }

  private reviewDrain(): void {
    const { draining, membership, stage } = this;
    if (stage === 'stopped') return;
    draining.review(stage === 'draining' || stage === 'leaving');
    // Until it asks to leave, so that routed clients are not sent back to a gateway that is closing.
    const isClosing = this.maps !== undefined && (stage === 'draining' || stage === 'leaving');
    membership.setDraining(draining.isUnderWay || (isClosing && !membership.handover.wantsToLeave));
    if (stage !== 'draining' || draining.isUnderWay) return;
    this.stage = 'leaving';
    void this.services.leave().then(() => {
      this.gatewayClosingSinceMs = this.now();
      this.shards.tellAll({ kind: 'closeGateway' });
    });
  }

  private onMilestone({ kind, number }: Milestone): void {
    if (kind === 'sessionClosed') this.sessions.onClosed(number);
    else if (kind === 'gatewayOpened') this.unopenedCount--;
    else if (kind === 'drained') this.draining.onDrained(number);
    else if (kind === 'gatewayClosed') this.finishClosingGateway();
    // The others take the addresses of a node without a seat, and do not ask.
    else if (kind === 'handedOver' && this.services.agent.placements.length > 0)
      void this.services.untilReleased().then(() => this.stage === 'stopped' || this.membership.handedOver(number));
    else this.membership[kind](number);
    this.review();
  }

  private administer(command: unknown): Promise<void> {
    if (isAddressCommand(command)) return this.addressCommands.administer(command);
    return new Promise((resolve, reject) => {
      this.membership.administer(command, (error) => (error === undefined ? resolve() : reject(error)));
    });
  }

  /** The clients' locks are waited for. Then the addresses and the gateway go, the other threads' locks, and the records. */
  leave(): void {
    if (this.stage !== 'starting' && this.stage !== 'serving') return;
    this.stage = 'draining';
    this.reviewDrain();
  }

  /** The volatile records need no disk, so they are handed over before the node stops. */
  private leaveForDisk(error: MainzError): void {
    if (this.diskFailure === undefined) this.log('warn', `${error.message}; this node leaves`);
    this.diskFailure ??= error;
    this.membership.node.vitals.hasDiskFailed = true;
    this.leave();
  }

  private finishClosingGateway(): void {
    if (this.membership.handover.wantsToLeave) return;
    this.gatewayClosingSinceMs = Infinity;
    this.sessions.askToClose();
    this.membership.leave();
  }

  async stop(failure: MainzError | undefined): Promise<void> {
    this.stage = 'stopped';
    this.board.stop();
    this.ticker.stop();
    this.stateWriter?.stop();
    this.membership.handover.dropSeat('the node has failed');
    if (failure !== undefined) this.resources.log.error({ err: failure.cause }, `the node stops: ${failure.message}`);
    const code = failure === undefined || failure.code === 'CLOSED' ? 'CLOSED' : 'UNAVAILABLE';
    this.sessions.stop(
      new MainzError(code, failure === undefined ? 'the node is closed' : `the node has stopped: ${failure.message}`),
    );
    if (this.resources.peerPort !== undefined) this.resources.peerPort.handlers = undefined;
    this.peers.close();
    await Promise.all([this.services.stop(), this.shards.stop()]);
  }

  readonly now = monotonicMs;
  readonly wallClockMs = Date.now;
  readonly random = Math.random;

  send(name: string, message: Message): void {
    this.peers.send(name, message);
  }

  remember(memory: ClusterMemory, onSaved: () => void): void {
    const { name, founders, avoided } = this.resources.identity;
    void this.stateWriter?.write({ cluster: this.hello.cluster as string, name, founders, avoided, memory }, onSaved);
  }

  shardsRanAtMs(): number | undefined {
    return this.shards.ranAtMs();
  }

  diskBusySinceMs(): number | undefined {
    return this.shards.diskBusySinceMs();
  }

  countRecords(): number {
    return this.shards.countRecords();
  }

  countBackedUpRecords(): number {
    return this.shards.countBackedUpRecords();
  }

  backups(): BackupsReport {
    return this.shards.backups();
  }

  setLease(endsAtMs: number): void {
    if (this.stage !== 'stopped') this.board.endsAtMs = endsAtMs;
  }

  loseLocks(): void {
    this.board.endLockEpoch();
    this.sessions.tellAll({ kind: 'locksLost' });
  }

  discardRecords(): void {
    this.shards.tellAll({ kind: 'discard' });
  }

  install(roster: Roster, view: View): void {
    const addresses = this.peers.shardAddresses(view);
    const digest = createHash('sha256').update(JSON.stringify([view.generation, view.leader?.incarnation]));
    this.shards.tellAll({
      kind: 'install',
      roster,
      directions: { addresses, tag: digest.digest('hex').slice(0, 2 * TAG_BYTES) },
    });
  }

  onNote(from: number, data: string): void {
    this.shards.tell(0, { kind: 'note', from, data: new Uint8Array(Buffer.from(data, 'base64')) });
  }

  onAddresses(from: Sender, message: MessageOf<'addresses' | 'connections'>): void {
    if (this.stage === 'stopped') return;
    if (message.kind === 'addresses') this.services.agent.receive(from, message);
    else this.services.connections.receive(message);
  }

  onObservation(from: Sender, message: MessageOf<'inquiry' | 'findings'>): void {
    if (this.stage !== 'stopped') this.observer.receive(from, message);
  }

  mayHaveClientLocks(): boolean {
    return this.draining.mayHaveClientLocks;
  }

  withholdsLease(): boolean {
    return this.services.agent.hasLeftovers;
  }

  recordsSent(): number {
    return this.shards.total('migrationsOut');
  }

  emit(event: ClusterEvent): void {
    this.sessions.tellAll({ kind: 'event', event });
    this.observer.count(event);
    if (event.name.startsWith('recovery')) this.services.onRecovery(event.name === 'recoveryFinished');
    if (event.name.startsWith('recovery')) queueMicrotask(() => this.review());
  }

  log(level: 'info' | 'warn', message: string, fields = {}): void {
    this.resources.log[level](fields, message);
  }

  fail(error: MainzError): void {
    // After the replies that the same step has settled, such as that to the node's own removal.
    this.board.stop();
    this.stage = 'stopped';
    setImmediate(() => this.handlers.onEnd(error));
  }
}
