import { assert } from '../assert.js';
import type { Contact } from './contacts.js';
import type { LockHold } from './environment.js';
import { newLineage } from './lineage.js';
import type { Message, MessageOf, Sender } from './messages.js';
import type { NodeState } from './node-state.js';
import { Numbering } from './numbering.js';
import { type Attendee, Planner } from './planner.js';
import { findNode, isQuorum, newerView, type View, votersOf } from './view.js';

type Promised = MessageOf<'promise'> & { incarnation: string };

interface Round {
  generation: number;
  /** How far that was ahead of the calendar. */
  lead: number;
  startedAtMs: number;
  /** When it started, or last had to wait for a disk. */
  waitedFromMs: number;
  hold: LockHold | undefined;
  promises: Map<string, Promised>;
  /** Set once the second phase has begun. */
  view: View | undefined;
  /** By name: whether the confirmation is on that node's disk. */
  confirmed: Map<string, boolean>;
}

/**
 * Changes the view in the two phases of Paxos, when this node leads or nobody does. A view is committed once a quorum
 * and every one of its members have confirmed it; so a member always knows the voters that could exclude it.
 */
export class Proposer {
  /** What keeps this node from forming a generation, for the status. */
  obstacle: string | undefined = undefined;
  private round: Round | undefined = undefined;
  private notBeforeMs = 0;
  private leaderlessSinceMs: number | undefined = undefined;
  /** What a new holder of the cluster lock waits for: a time, or these nodes. */
  private takeover: { hold: LockHold; atMs: number; missing: string[] } | undefined = undefined;
  private readonly numbering: Numbering;
  private readonly planner: Planner;

  constructor(
    private readonly node: NodeState,
    private readonly send: (name: string, message: Message) => void,
  ) {
    this.numbering = new Numbering(node);
    const byLock = node.lockArbiter !== undefined;
    this.planner = new Planner(node.self, () => node.env.now(), node.timing, byLock, node.culprits);
  }

  tick(): void {
    if (this.round === undefined) this.consider();
    else if (this.advance(this.round)) this.repeat(this.round);
  }

  /** Starts a round if one is needed and it is this node's turn. */
  consider(): void {
    const { node } = this;
    const { committed } = node;
    if (this.round !== undefined || node.env.now() < this.notBeforeMs || !this.isMyTurn()) return;
    const { generation, lead } = this.numbering.peek();
    if (node.leading) {
      const attendees = new Map(
        node.attending().map((contact) => [contact.name, { contact, since: contact.beat.since }]),
      );
      // A beat from before the commit may not show the seat that it gave.
      for (const [name, attendee] of attendees) {
        const seat = findNode(committed, name)?.seat;
        if (seat && attendee.contact.beat.accepted < committed.generation) attendee.since = seat.since;
      }
      const { reasons } = this.planner.plan({
        base: committed,
        baseCommitted: true,
        generation,
        attendees,
        mayHaveMissed: false,
      });
      if (reasons.length === 0) return;
    }
    if (!this.numbering.claim(generation)) return;
    const now = node.env.now();
    const times = { startedAtMs: now, waitedFromMs: now };
    const hold = node.lockArbiter?.hold;
    this.round = { generation, lead, ...times, hold, promises: new Map(), view: undefined, confirmed: new Map() };
    this.repeat(this.round);
  }

  private isMyTurn(): boolean {
    const { node } = this;
    const now = node.env.now();
    if (node.yielding !== undefined) return false;
    const isCandidate = node.settled && this.isListedIn(node.newest) && node.quorate;
    if (node.lockArbiter !== undefined) {
      const { takeover } = this;
      const isAbsent = (name: string): boolean => node.contacts.reachable(name)?.beat.settled !== true;
      if (
        takeover?.hold === node.lockArbiter.hold &&
        takeover &&
        now < takeover.atMs &&
        takeover.missing.some(isAbsent)
      )
        return false;
      return isCandidate && node.lockArbiter.hold !== undefined && node.lockArbiter.rival === undefined;
    }
    if (node.leading) return true;
    if (!isCandidate || node.liveLeader !== undefined || this.awaitsAnotherRound()) {
      this.leaderlessSinceMs = undefined;
      return false;
    }
    this.leaderlessSinceMs ??= now;
    // Candidates take turns, those with a seat first, so that usually only one tries.
    const place = (name: string, since: number): number =>
      (findNode(node.newest, name)?.id ?? Infinity) + (since === 0 ? 0x10000 : 0);
    const mine = place(node.self.name, node.ownSeat.since);
    const ahead = node.attending().filter(({ name, beat }) => beat.quorate && place(name, beat.since) < mine);
    return now - this.leaderlessSinceMs >= ahead.length * 3 * node.timing.beatMs;
  }

  /** Slow disks make another candidate's round long. Outbidding it would only start the wait again. */
  private awaitsAnotherRound(): boolean {
    const { memory, committed, self } = this.node;
    const { promised, promisedTo } = memory.current;
    if (promised <= committed.generation || promisedTo === self.incarnation) return false;
    const isThere = this.node.attending().some(({ incarnation, beat }) => incarnation === promisedTo && beat.quorate);
    return isThere && this.isAnyDiskBusy(() => true);
  }

  private isAnyDiskBusy(matters: (name: string) => boolean): boolean {
    const isBusy = ({ name, beat: { vitals } }: Contact): boolean =>
      matters(name) && vitals.diskBusyMs !== null && vitals.sickness?.part !== 'disk';
    return this.node.attending().some(isBusy);
  }

  /** A leader that has accepted its own removal must still see it through. */
  private isListedIn(view: View): boolean {
    return [view, this.node.committed].some((each) => findNode(each, this.node.self.name) !== undefined);
  }

  private repeat(round: Round): void {
    const { generation, view, promises, confirmed } = round;
    if (view !== undefined) {
      for (const name of promises.keys()) if (confirmed.get(name) !== true) this.send(name, { kind: 'accept', view });
      return;
    }
    for (const { name } of this.node.attending()) {
      if (promises.get(name)?.isSaved !== true) this.send(name, { kind: 'prepare', generation });
    }
  }

  onPromise(from: Sender, promise: MessageOf<'promise'>): void {
    const { round } = this;
    if (round?.generation !== promise.generation || round.view !== undefined) return;
    const known = round.promises.get(from.name);
    const isSaved = promise.isSaved || (known?.incarnation === from.incarnation && known.isSaved);
    round.promises.set(from.name, { ...promise, isSaved, incarnation: from.incarnation });
    this.advance(round);
  }

  onAccepted(from: Sender, { generation, isSaved }: MessageOf<'accepted'>): void {
    const { round } = this;
    if (round?.generation !== generation || round.promises.get(from.name)?.incarnation !== from.incarnation) return;
    round.confirmed.set(from.name, isSaved || round.confirmed.get(from.name) === true);
    this.advance(round);
  }

  onOutbid(generation: number): void {
    this.numbering.saw(generation);
    if (this.round !== undefined && generation >= this.round.generation) this.abandon(this.node.leading ? 0 : 3);
  }

  private abandon(pauseBeats: number, pauseMs = 0): false {
    const { env, timing } = this.node;
    this.round = undefined;
    this.notBeforeMs = env.now() + pauseMs + env.random() * pauseBeats * timing.beatMs;
    return false;
  }

  /** Returns whether the round still waits for answers. */
  private advance(round: Round): boolean {
    const { node } = this;
    if (node.committed.generation >= round.generation || node.lockArbiter?.hold !== round.hold) return this.abandon(0);
    if (node.lockArbiter?.isTrusted === false) return true;
    const isSaved = (name: string): boolean =>
      (round.view === undefined ? round.promises.get(name)?.isSaved : round.confirmed.get(name)) === true;
    const hasQuorum = round.hold === undefined && isQuorum(node.newest, isSaved);
    if (!hasQuorum && this.isAnyDiskBusy((name) => !isSaved(name))) round.waitedFromMs = node.env.now();
    const ageMs = node.env.now() - round.waitedFromMs;
    if (ageMs > 4 * node.timing.leaseMs) return this.abandon(3);
    return round.view === undefined ? this.finishPreparing(round, ageMs) : this.finishAccepting(round, round.view);
  }

  private finishPreparing(round: Round, ageMs: number): boolean {
    const { node } = this;
    const { promises, generation, hold } = round;
    // Those who follow another leader will not answer, and going on without them would exclude them.
    if (hold === undefined && (node.liveLeader ?? node.self.name) !== node.self.name) return this.abandon(0);
    const attendees = new Map<string, Attendee>();
    for (const contact of node.attending()) {
      const promise = promises.get(contact.name);
      if (promise?.incarnation === contact.incarnation) attendees.set(contact.name, { contact, since: promise.since });
      else if (ageMs < 2 * node.timing.leaseMs) return true;
    }
    if (!attendees.has(node.self.name)) return this.abandon(3);
    const newest = [...promises.values()].map((promise) => promise.view).reduce(newerView);
    const isEstablished = [...promises.values()].some(
      ({ view }) => view.lineage === newest.lineage && view.established,
    );
    const baseCommitted = newest.generation > 0 && newest.generation === node.committed.generation;
    const base = { ...newest, established: isEstablished || baseCommitted };
    const remembers = (name: string): boolean => promises.get(name)?.blank === false;
    if (!this.isListedIn(base)) return this.abandon(10);
    // A removed leader must not take the only word of a generation with it, or the others would wait for it for ever.
    if (!base.nodes.some(({ name }) => attendees.has(name))) return this.abandon(3);
    // A node with state will be ready to take part within a lease.
    if (base.generation === 0 && (node.meetsState || !node.options.founding)) return this.abandon(10);
    if (hold === undefined) {
      if (!isQuorum(base, (name) => promises.has(name))) return this.abandon(3);
      if (!isQuorum(base, (name) => promises.get(name)?.isSaved === true)) return true;
    } else if (!this.mayTakeOver(round, hold, base, attendees)) {
      return this.abandon(3, node.timing.beatMs * 3);
    }
    // The voters that are missing or have lost their state could have gone on by themselves (invariant B1).
    // A cluster lock would show it.
    const forgetful = votersOf(base).filter((name) => !remembers(name));
    const mayHaveMissed =
      hold === undefined ? forgetful.length * 2 > votersOf(base).length : hold.generation > base.generation;
    if (mayHaveMissed && hold === undefined && !this.numbering.clearsForgotten(round, base)) return this.abandon(0);
    if (mayHaveMissed && hold !== undefined) for (const each of attendees.values()) each.since = 0;
    const { view } = this.planner.plan({
      base,
      baseCommitted,
      generation,
      attendees,
      mayHaveMissed: mayHaveMissed && base.generation > 0,
    });
    view.lead = round.lead;
    view.lineage ||= newLineage(node.self.incarnation, node.env.wallClockMs());
    // Under a lock, a node that is missing may have led a generation that nobody here has heard of.
    view.vouched =
      hold === undefined ? isQuorum(base, remembers) : node.leading || base.nodes.every((n) => remembers(n.name));
    round.view = view;
    if (hold !== undefined) node.lockArbiter?.noteProposal(hold, generation);
    this.repeat(round);
    return false;
  }

  private mayTakeOver(round: Round, hold: LockHold, base: View, attendees: ReadonlyMap<string, Attendee>): boolean {
    const { lockArbiter, options } = this.node;
    this.obstacle = undefined;
    const missing = base.nodes.filter(({ name }) => !attendees.has(name));
    // If every node is here, so is each earlier holder, and it confirms only once its leases have run out.
    if (lockArbiter === undefined || missing.length === 0) return true;
    const isCold = !this.node.leading && [...attendees.values()].every(({ since }) => since === 0);
    const isStale = options.durable && hold.generation > base.generation;
    const awaited = missing.filter(({ seat }) => isStale || (isCold && seat !== null)).map(({ name }) => name);
    if (awaited.length > 0 && !options.force) {
      const why = isStale ? 'the cluster lock shows a newer generation' : 'they were in its last generation';
      this.obstacle = `waiting for ${awaited.join(', ')}, since ${why}; start with --force to go on without them`;
      return false;
    }
    if (missing.every(({ name }) => this.node.knownDead.has(name))) return true;
    if (round.startedAtMs >= hold.sinceMs + lockArbiter.takeoverMs(base)) return true;
    this.takeover = {
      hold,
      atMs: hold.sinceMs + lockArbiter.takeoverMs(base),
      missing: missing.map(({ name }) => name),
    };
    return false;
  }

  private finishAccepting(round: Round, view: View): boolean {
    const { node } = this;
    const { confirmed, hold } = round;
    const isLost = (name: string): boolean =>
      node.contacts.reachable(name)?.incarnation !== round.promises.get(name)?.incarnation;
    const needed =
      hold === undefined
        ? view.nodes.filter(({ seat }) => seat !== null).map(({ name }) => name)
        : [...round.promises.keys()];
    const awaited = needed.filter((name) => !confirmed.has(name));
    if (awaited.some(isLost)) return this.abandon(0);
    const isSaved = (name: string): boolean => confirmed.get(name) === true;
    if (awaited.length > 0 || !(hold === undefined ? isQuorum(view, isSaved) : needed.some(isSaved))) return true;
    if (hold !== undefined && hold.generation < view.generation) {
      node.lockArbiter?.lock.record(view.generation);
      if (hold.generation < view.generation) return true;
    }
    assert(view.generation > node.committed.generation, 'C3: generations take effect in order');
    this.round = undefined;
    // A fault that ends each generation at once must not make the cluster spin.
    this.notBeforeMs = node.env.now() + node.timing.tickMs;
    for (const name of node.contacts.names()) this.send(name, { kind: 'commit', view });
    return false;
  }
}
