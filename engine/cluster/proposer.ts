import type { LockHold } from './host.js';
import type { Message, MessageOf, Sender } from './messages.js';
import type { NodeState } from './node-state.js';
import { type Attendee, Planner } from './planner.js';
import { DRIFT_FACTOR } from './timing.js';
import { CALENDAR_GENERATION_MAX, findNode, isQuorum, newerView, type View } from './view.js';

const CALENDAR_ORIGIN_MS = Date.UTC(2026, 0, 1);
/** Generations to skip when voters have forgotten the past, since a missing node may have used the next few. */
const UNVOUCHED_GAP = 1024;

type Promised = MessageOf<'promise'> & { incarnation: string };

interface Round {
  generation: number;
  startedAtMs: number;
  hold: LockHold | undefined;
  promises: Map<string, Promised>;
  /** Set once the second phase has begun. */
  view: View | undefined;
  confirmed: Set<string>;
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
  private paceUntilMs = 0;
  private leaderlessSinceMs: number | undefined = undefined;
  /** What a new holder of the cluster lock waits for: a time, or these nodes. */
  private takeover: { hold: LockHold; atMs: number; missing: string[] } | undefined = undefined;
  private highestSeen = 0;
  private readonly planner: Planner;

  constructor(
    private readonly node: NodeState,
    private readonly send: (name: string, message: Message) => void,
  ) {
    const byLock = node.keeper !== undefined;
    this.planner = new Planner(node.self, () => node.host.now(), node.timing, byLock, node.culprits);
  }

  tick(): void {
    if (this.round === undefined) this.consider();
    else if (this.advance(this.round)) this.repeat(this.round);
  }

  /** Starts a round if one is needed and it is this node's turn. */
  consider(): void {
    const { node } = this;
    const { committed, voter } = node;
    if (this.round !== undefined || node.host.now() < Math.max(this.notBeforeMs, this.paceUntilMs) || !this.isMyTurn())
      return;
    const calendar = Math.min(
      CALENDAR_GENERATION_MAX,
      Math.floor((node.host.wallClockMs() - CALENDAR_ORIGIN_MS) / 1000),
    );
    const hold = node.keeper?.hold;
    const used = Math.max(voter.promised, node.newest.generation, this.highestSeen, hold?.generation ?? 0);
    const generation = Math.max(used + 1, calendar);
    if (node.leading) {
      const attendees = new Map(
        node.attending().map((contact) => [contact.name, { contact, since: contact.beat.since }]),
      );
      // A beat from before the commit may not show the seat that it gave.
      for (const [name, attendee] of attendees) {
        const seat = findNode(committed, name)?.seat;
        if (seat && attendee.contact.beat.accepted < committed.generation) attendee.since = seat.since;
      }
      const { reasons } = this.planner.plan({ base: committed, baseCommitted: true, generation, attendees });
      if (reasons.length === 0) return;
    }
    const startedAtMs = node.host.now();
    // With a lock that keeps no generation, only the calendar tells a new holder how far the last one can have got.
    if (node.keeper?.lock.keepsGeneration === false) this.paceUntilMs = startedAtMs + 1000 * DRIFT_FACTOR;
    this.round = { generation, startedAtMs, hold, promises: new Map(), view: undefined, confirmed: new Set() };
    this.repeat(this.round);
  }

  private isMyTurn(): boolean {
    const { node } = this;
    const now = node.host.now();
    const isCandidate = node.settled && this.isListedIn(node.newest) && node.quorate;
    if (node.keeper !== undefined) {
      const { takeover } = this;
      const isAbsent = (name: string): boolean => node.contacts.reachable(name)?.beat.settled !== true;
      if (takeover?.hold === node.keeper.hold && takeover && now < takeover.atMs && takeover.missing.some(isAbsent))
        return false;
      return isCandidate && node.keeper.hold !== undefined && node.keeper.rival === undefined;
    }
    if (node.leading) return true;
    if (!isCandidate || node.liveLeader !== undefined) {
      this.leaderlessSinceMs = undefined;
      return false;
    }
    this.leaderlessSinceMs ??= now;
    // Candidates take turns, those with a seat first, so that usually only one tries.
    const place = (name: string, since: number): number =>
      (findNode(node.newest, name)?.id ?? Infinity) + (since === 0 ? 0x10000 : 0);
    const mine = place(node.self.name, node.tenure.since);
    const ahead = node.attending().filter(({ name, beat }) => beat.quorate && place(name, beat.since) < mine);
    return now - this.leaderlessSinceMs >= ahead.length * 3 * node.timing.beatMs;
  }

  /** A leader that has accepted its own removal must still see it through. */
  private isListedIn(view: View): boolean {
    return [view, this.node.committed].some((each) => findNode(each, this.node.self.name) !== undefined);
  }

  private repeat(round: Round): void {
    const { generation, view, promises, confirmed } = round;
    if (view !== undefined) {
      for (const name of promises.keys()) if (!confirmed.has(name)) this.send(name, { kind: 'accept', view });
      return;
    }
    for (const { name } of this.node.attending()) {
      if (!promises.has(name)) this.send(name, { kind: 'prepare', generation });
    }
  }

  onPromise(from: Sender, promise: MessageOf<'promise'>): void {
    const { round } = this;
    if (round?.generation !== promise.generation || round.view !== undefined) return;
    round.promises.set(from.name, { ...promise, incarnation: from.incarnation });
    this.advance(round);
  }

  onAccepted(from: Sender, generation: number): void {
    const { round } = this;
    if (round?.generation !== generation || round.promises.get(from.name)?.incarnation !== from.incarnation) return;
    round.confirmed.add(from.name);
    this.advance(round);
  }

  onOutbid(generation: number): void {
    this.highestSeen = Math.max(this.highestSeen, generation);
    if (this.round !== undefined && generation >= this.round.generation) this.abandon(this.node.leading ? 0 : 3);
  }

  private abandon(pauseBeats: number, pauseMs = 0): false {
    const { host, timing } = this.node;
    this.round = undefined;
    this.notBeforeMs = host.now() + pauseMs + host.random() * pauseBeats * timing.beatMs;
    return false;
  }

  /** Returns whether the round still waits for answers. */
  private advance(round: Round): boolean {
    const { node } = this;
    if (node.committed.generation >= round.generation || node.keeper?.hold !== round.hold) return this.abandon(0);
    const ageMs = node.host.now() - round.startedAtMs;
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
    const base = [...promises.values()].map((promise) => promise.view).reduce(newerView);
    const remembers = (name: string): boolean => promises.get(name)?.blank === false;
    if (!this.isListedIn(base)) return this.abandon(10);
    // A removed leader must not take the only word of a generation with it, or the others would wait for it for ever.
    if (!base.nodes.some(({ name }) => attendees.has(name))) return this.abandon(3);
    if (
      hold === undefined
        ? !isQuorum(base, (name) => promises.has(name))
        : !this.mayTakeOver(round, hold, base, attendees)
    ) {
      return this.abandon(3, hold === undefined ? 0 : node.timing.beatMs * 3);
    }
    const isUnsure =
      hold === undefined &&
      (base.established || base.generation === node.committed.generation) &&
      base.generation > 0 &&
      !isQuorum(base, remembers);
    if (
      isUnsure &&
      generation <= base.generation + UNVOUCHED_GAP &&
      base.nodes.some(({ name }) => !promises.has(name))
    ) {
      this.highestSeen = base.generation + UNVOUCHED_GAP;
      return this.abandon(0);
    }
    // The lock shows that these seats were left out of a later generation.
    if (hold !== undefined && hold.generation > base.generation) for (const each of attendees.values()) each.since = 0;
    const baseCommitted = base.generation > 0 && base.generation === node.committed.generation;
    const { view } = this.planner.plan({ base, baseCommitted, generation, attendees });
    // Under a lock, a node that is missing may have led a generation that nobody here has heard of.
    view.vouched =
      hold === undefined ? isQuorum(base, remembers) : node.leading || base.nodes.every((n) => remembers(n.name));
    round.view = view;
    if (hold !== undefined) node.keeper?.noteProposal(hold, generation);
    this.repeat(round);
    return false;
  }

  private mayTakeOver(round: Round, hold: LockHold, base: View, attendees: ReadonlyMap<string, Attendee>): boolean {
    const { keeper, options } = this.node;
    this.obstacle = undefined;
    const missing = base.nodes.filter(({ name }) => !attendees.has(name));
    // If every node is here, so is each earlier holder, and it confirms only once its leases have run out.
    if (keeper === undefined || missing.length === 0) return true;
    const isCold = !this.node.leading && [...attendees.values()].every(({ since }) => since === 0);
    const isStale = options.durable && hold.generation > base.generation;
    const awaited = missing.filter(({ seat }) => isStale || (isCold && seat !== null)).map(({ name }) => name);
    if (awaited.length > 0 && !options.force) {
      const why = isStale ? 'the cluster lock shows a newer generation' : 'they were in its last generation';
      this.obstacle = `waiting for ${awaited.join(', ')}, since ${why}; start with --force to go on without them`;
      return false;
    }
    if (missing.every(({ name }) => this.node.knownDead.has(name))) return true;
    if (round.startedAtMs >= hold.sinceMs + keeper.takeoverMs(base)) return true;
    this.takeover = { hold, atMs: hold.sinceMs + keeper.takeoverMs(base), missing: missing.map(({ name }) => name) };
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
    if (awaited.length > 0 || (hold === undefined && !isQuorum(view, (name) => confirmed.has(name)))) return true;
    if (hold !== undefined && hold.generation < view.generation) {
      node.keeper?.lock.record(view.generation);
      if (hold.generation < view.generation) return true;
    }
    this.round = undefined;
    // A fault that ends each generation at once must not make the cluster spin.
    this.notBeforeMs = node.host.now() + node.timing.tickMs;
    for (const name of node.contacts.names()) this.send(name, { kind: 'commit', view });
    return false;
  }
}
