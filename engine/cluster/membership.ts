import { MainzError } from '../../api/errors.js';
import { assert } from '../assert.js';
import type { CopiesReport } from '../persistent/report.js';
import { Acceptor } from './acceptor.js';
import { countFloorAt } from './calendar.js';
import { Commands } from './commands.js';
import { Gate } from './gate.js';
import { Handover } from './handover.js';
import type { MembershipEnvironment, MembershipOptions } from './environment.js';
import { type Beat, type Complaint, type Message, type MessageOf, NO_BACKUPS, type Sender } from './messages.js';
import { NodeState } from './node-state.js';
import { Progress } from './progress.js';
import { Proposer } from './proposer.js';
import { findNode, PROTOCOL, rosterOf, seatOf, TEXT_CHARACTERS_MAX, type View } from './view.js';

/** A node whose cluster yields tells the other members for this many beats before it stops. */
const YIELDING_BEATS = 5;

/**
 * A node's part in the cluster, without I/O: heartbeats and leases, agreement on views, and its own seat. Messages come
 * in through `receive` and time through `tick`; everything else goes out through the environment.
 */
export class Membership {
  readonly node: NodeState;
  readonly proposer: Proposer;
  readonly progress: Progress;
  readonly handover: Handover;
  /** Why the node is unhealthy, for its peers' status. */
  unhealthy: string | null = null;
  /** A digest of its record functions, once the shards have loaded them. */
  functions: string | null = null;
  /** It waits for its clients' locks, before it leaves or while it does. */
  isDraining = false;
  private readonly acceptor: Acceptor;
  private readonly commands: Commands;
  private readonly gate: Gate;
  private readonly ownMessages: Message[] = [];
  private isBusy = false;
  private complaints: Complaint[] = [];
  private joining: boolean;
  private tickedAtMs: number;
  private beatAtMs = -Infinity;
  private beatIsDue = false;

  constructor(
    options: MembershipOptions,
    private readonly env: MembershipEnvironment,
  ) {
    this.node = new NodeState(options, env, () => this.run(() => undefined));
    this.proposer = new Proposer(this.node, (name, message) => this.send(name, message));
    this.progress = new Progress(this.node);
    this.handover = new Handover(this.node);
    this.acceptor = new Acceptor(this.node, this.handover, (name, message) => this.send(name, message));
    this.gate = new Gate(this.node);
    this.commands = new Commands(this.node);
    this.joining = options.joining;
    this.tickedAtMs = env.now();
  }

  /** To be called every `timing.tickMs`, or every `timing.calmTickMs` while `isCalm`. */
  tick(untilNextMs = this.node.timing.tickMs): void {
    this.run(() => {
      const { ownSeat, lockArbiter, timing, contacts, committed, settled, listing, vitals, yielding } = this.node;
      const { handover } = this;
      const now = this.env.now();
      this.tickedAtMs = now;
      const beatMs = Math.min(timing.beatMs, ...contacts.allReachable().map(({ beat }) => beat.leaseMs / 10));
      const wasSettled = contacts.reachable(this.node.self.name)?.beat.settled === true;
      const nextIsTooLate = now + untilNextMs - this.beatAtMs >= beatMs + timing.tickMs / 2;
      if (nextIsTooLate || settled !== wasSettled) this.beatIsDue = true;
      ownSeat.checkLapse();
      lockArbiter?.tick(committed, settled && listing !== undefined && !listing.removed && !handover.wantsToLeave);
      if (vitals.tick(handover.wantsToLeave)) this.beatIsDue = true;
      if (handover.tick()) this.beatIsDue = true;
      if (yielding !== undefined && now - yielding.sinceMs >= YIELDING_BEATS * timing.beatMs)
        this.env.fail(new MainzError('INVALID', yielding.why));
      if (vitals.blocksCluster)
        this.env.fail(new MainzError('UNAVAILABLE', `${vitals.sickness?.reason}, so it gives the cluster lock up`));
      this.proposer.tick();
    });
  }

  receive(from: Sender, message: Message): void {
    this.run(() => this.gate.admits(from, message) && this.handle(from, message));
  }

  /** A link has come up, so a beat now saves a wait. */
  greet(): void {
    this.run(() => {
      this.beatIsDue = true;
    });
  }

  /** The node is known to have ended, so its lease need not be waited out. */
  presumeDead(name: string): void {
    this.run(() => {
      const { contacts, knownDead } = this.node;
      const contact = contacts.reachable(name);
      if (contact === undefined) return;
      this.env.log('warn', `${name} has closed its link and refuses connections, so it is taken to have ended`);
      knownDead.set(name, contact.incarnation);
      contacts.forget(name);
      this.node.voter.cancelLeases(name);
      this.beatIsDue = true;
      this.proposer.tick();
    });
  }

  installed(generation: number): void {
    this.run(() => {
      const { ownSeat, voter } = this.node;
      if (ownSeat.since === 0 || generation < ownSeat.since) return;
      ownSeat.installed = generation;
      ownSeat.refresh(voter.accepted);
    });
  }

  /** Every shard has finished this generation's recovery. */
  recovered(generation: number): void {
    this.run(() => {
      this.progress.recovered = generation;
      this.beatIsDue = true;
    });
  }

  /** Every shard has the backups that are its share in this generation. */
  backedUp(generation: number): void {
    this.run(() => {
      this.progress.backedUp = generation;
      this.beatIsDue = true;
    });
  }

  onCopies(report: CopiesReport): void {
    this.progress.copies = report;
    this.greet();
  }

  /** Every shard has handed its records over. */
  handedOver(generation: number): void {
    this.run(() => {
      if (generation === this.node.committed.generation) this.handover.finish();
      this.beatIsDue = true;
    });
  }

  /** A shard cannot go on in this generation. `about` is the id of the node at the other end of the trouble. */
  complain(generation: number, reason: string, about?: number): void {
    this.run(() => {
      const { committed } = this.node;
      const name = committed.nodes.find((node) => node.id === about)?.name ?? null;
      if (generation !== committed.generation || this.complaints.some((known) => known.about === name)) return;
      this.complaints.push({ generation, reason: name === null ? reason : `${reason} (${name})`, about: name });
      this.beatIsDue = true;
    });
  }

  /** Throws if the command makes no sense. */
  administer(command: unknown, settle: (error?: MainzError) => void): void {
    this.commands.add(command, settle);
    this.greet();
  }

  setDraining(isDraining: boolean): void {
    if (isDraining === this.isDraining && !this.node.ownSeat.awaitsClients) return;
    this.run(() => {
      this.beatIsDue ||= isDraining !== this.isDraining;
      this.isDraining = isDraining;
      if (this.handover.reviewClients()) this.beatIsDue = true;
    });
  }

  /** Starts to hand the records over. `handover.hasLeft` shows when the node may end. */
  leave(): void {
    this.handover.leave();
    this.greet();
  }

  /** Runs a step, then the messages that the node has sent to itself, so that no handler runs inside another. */
  private run(step: () => unknown): void {
    if (this.isBusy) {
      step();
      return;
    }
    this.isBusy = true;
    try {
      this.noticeStall();
      step();
      do {
        while (this.ownMessages.length > 0) this.handle(this.node.self, this.ownMessages.shift() as Message);
        this.acceptor.answer();
        if (this.beatIsDue) this.beat();
      } while (this.ownMessages.length > 0);
      this.commands.review(this.progress.checkRecovery());
    } finally {
      this.isBusy = false;
    }
  }

  private noticeStall(): void {
    const { contacts, ownSeat, lockArbiter, timing, vitals } = this.node;
    const now = this.env.now();
    const stalledMs = now - this.tickedAtMs;
    if (stalledMs <= timing.stallMs) return;
    this.env.log('warn', `this node was stalled for ${Math.round(stalledMs)} ms`);
    this.tickedAtMs = now;
    contacts.excuse(stalledMs);
    vitals.excuse();
    ownSeat.grace(now + timing.leaseMs);
    lockArbiter?.distrustUntil(now + timing.tickMs);
    this.beatIsDue = true;
  }

  private send(name: string, message: Message): void {
    if (name === this.node.self.name) this.ownMessages.push(message);
    else this.env.send(name, message);
  }

  private beat(): void {
    const { node, progress, handover } = this;
    const { options, contacts } = node;
    this.beatIsDue = false;
    // Strictly rising, so that receivers can tell the order of two beats from one instant.
    this.beatAtMs = Math.max(this.env.now(), this.beatAtMs + 1e-3);
    const beat: Beat = {
      kind: 'beat',
      sentAtMs: this.beatAtMs,
      leaseMs: options.leaseMs,
      address: options.address,
      shards: options.shards,
      protocolMinor: options.protocolMinor,
      lineage: node.lineage,
      since: node.ownSeat.since,
      committed: node.committed.generation,
      accepted: node.voter.accepted.generation,
      recovered: progress.recovered,
      copiesInDoubt: progress.copiesInDoubt,
      reaches: contacts.allReachable().map(({ name }) => name),
      settled: node.settled,
      quorate: node.quorate,
      leading: node.leading,
      holdsLock: node.lockArbiter?.hold !== undefined,
      joining: this.joining,
      wantedId: options.wantedId ?? null,
      leaving: handover.wantsToLeave || node.vitals.sickness !== null,
      handedOver: handover.handedOver,
      unhealthy: this.unhealthy,
      functions: this.functions,
      complaints: [...this.complaints],
      commands: this.commands.unagreed,
      superseded: node.newest.superseded,
      yielding: node.yielding?.isForAll === true ? node.yielding.why : null,
      isLeaseTrusted: node.ownSeat.isOldLeaseTrusted,
      behind: progress.copies.behind?.slice(0, TEXT_CHARACTERS_MAX) ?? null,
      gateway: options.gateway ?? null,
      isDraining: this.isDraining,
      vitals: node.vitals.current,
      backedUp: progress.backedUp,
      backups: this.env.backups?.() ?? NO_BACKUPS,
    };
    const names = new Set([node.self.name, ...node.newest.nodes.map(({ name }) => name), ...contacts.names()]);
    for (const name of this.gate.foreignNames()) names.add(name);
    for (const name of names) this.send(name, beat);
  }

  /** For a member that this node has dialled in order to join, and that has not spoken yet. */
  introduceTo(name: string): void {
    const beat = this.node.contacts.reachable(this.node.self.name)?.beat;
    if (beat !== undefined) this.env.send(name, beat);
  }

  private handle(from: Sender, message: Message): void {
    switch (message.kind) {
      case 'beat':
        return this.onBeat(from, message);
      case 'echo':
        return this.onEcho(from, message);
      case 'prepare':
        return this.acceptor.onPrepare(from, message.generation);
      case 'promise':
        return this.proposer.onPromise(from, message);
      case 'outbid':
        return this.proposer.onOutbid(message.generation);
      case 'accept':
        if (this.acceptor.onAccept(from, message.view)) this.beatIsDue = true;
        return;
      case 'accepted':
        return this.proposer.onAccepted(from, message);
      case 'note':
        return this.env.onNote?.(findNode(this.node.newest, from.name)?.id ?? -1, message.data);
      case 'addresses':
      case 'connections':
        return this.env.onAddresses?.(from, message);
      case 'inquiry':
      case 'findings':
        return this.env.onObservation?.(from, message);
      case 'commit':
        return this.onCommit(message.view);
    }
  }

  private onBeat(from: Sender, beat: Beat): void {
    const { contacts, voter, lockArbiter, committed, culprits } = this.node;
    if (!contacts.onBeat(from, beat)) return;
    this.node.knownDead.delete(from.name);
    this.handover.onBeat(from.name, beat);
    const leaseMs = voter.renew(from, beat, lockArbiter?.mayGrant(voter.accepted) ?? true);
    const { sentAtMs, since } = beat;
    this.send(from.name, { kind: 'echo', incarnation: from.incarnation, sentAtMs, since, leaseMs });
    if (beat.committed < committed.generation) this.send(from.name, { kind: 'commit', view: committed });
    culprits.note(committed, { name: from.name, beat });
    const isUrgent =
      beat.commands.length > 0 || beat.complaints.length > 0 || beat.leaving || committed.generation === 0;
    if (isUrgent) this.proposer.consider();
  }

  private onEcho(from: Sender, echo: MessageOf<'echo'>): void {
    const { contacts, ownSeat, voter, self } = this.node;
    if (echo.incarnation !== self.incarnation) return;
    const wasReachable = contacts.reachable(from.name) !== undefined;
    contacts.onEcho(from);
    if (!wasReachable && contacts.reachable(from.name) !== undefined) this.beatIsDue = true;
    if (echo.leaseMs === 0 || echo.since !== ownSeat.since) return;
    ownSeat.renewed(from.name, echo.sentAtMs + echo.leaseMs);
    ownSeat.refresh(voter.accepted);
  }

  private onCommit(view: View): void {
    const { node } = this;
    const { voter, ownSeat, self, lockArbiter } = node;
    if (view.generation <= node.committed.generation) return;
    const before = node.committed;
    node.committed = view;
    // A blank node may have helped to commit a later view than this, so it must not renew this one's seats.
    if (!voter.blank) voter.accept(view);
    voter.establish(view.lineage);
    this.complaints = [];
    this.beatIsDue = true;
    this.progress.onCommit(before, view);
    const listing = findNode(view, self.name);
    const seat = seatOf(view, self.name, self.incarnation);
    if (listing !== undefined && seat?.since === ownSeat.since) {
      assert(voter.accepted.generation >= view.generation, 'C2: a member knows the voters that could exclude it');
      this.handover.setLeaving(seat.leaving);
      ownSeat.refresh(voter.accepted);
      const { alone, durable, force, gateway = null } = node.options;
      const isFresh = alone && !durable && seat.since === view.generation;
      const countFloor = isFresh ? countFloorAt(this.env.wallClockMs(), view.generation) : 0;
      const local = {
        self: listing.id,
        byLock: lockArbiter !== undefined,
        isForced: force,
        countFloor,
        hasNoClients: alone && gateway === null,
      };
      this.env.install(rosterOf(view, local), view);
      if (!this.handover.wantsToLeave) lockArbiter?.tryLock();
    } else if (view.generation >= ownSeat.since) {
      this.handover.dropSeat('it has been excluded');
    }
    ownSeat.checkLapse();
    this.commands.review(this.progress.checkRecovery() || node.listing === undefined);
    this.checkWelcome(view);
  }

  private checkWelcome(view: View): void {
    const { listing, options } = this.node;
    if (listing === undefined && !this.joining) {
      this.env.fail(
        new MainzError('CLOSED', 'this node has been removed from the cluster; start it with --join to add it again'),
      );
    } else if (options.protocolMinor < view.protocolMinor) {
      const versions = `${PROTOCOL.major}.${view.protocolMinor}, and this node only ${PROTOCOL.major}.${options.protocolMinor}`;
      this.env.fail(new MainzError('INVALID', `the cluster speaks protocol ${versions}; upgrade this node`));
    }
    if (findNode(view, options.name)?.removed === false) this.joining = false;
  }
}
