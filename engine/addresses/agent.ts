import type { Membership } from '../cluster/membership.js';
import type { Sender } from '../cluster/messages.js';
import type { NodeState } from '../cluster/node-state.js';
import { mayHave, type Plan, planFor } from './layout.js';
import { type Offer, type Pin, PINS_MAX, PROBLEM_CHARACTERS_MAX, type ReportMessage } from './messages.js';
import { type Member, Reports } from './reports.js';

/** Addresses are released when less than this fraction of the lease is left. */
const RELEASE_MARGIN = 0.3;
/** With this fraction left they are removed, whatever the scripts are doing. */
const DROP_MARGIN = 0.15;
const RETRY_MS = 1000;
/** How long a node that has failed to take an address leaves it to any other that can. */
const SHUN_MS = 300_000;
/** The last of these goes on without the scripts if they fail again. */
const RELEASE_ATTEMPTS = 3;

export interface PublicAddress {
  address: string;
  prefixLength: number;
  interfaces: string[];
}

export interface Placement {
  address: string;
  prefixLength: number;
  interface: string;
}

export interface Failure {
  problem: string;
  /** The lease ran out meanwhile, which says nothing about the node's fitness. */
  isLapse: boolean;
}

/** Changes the host's addresses. Each call ends later, with one `done`; an address has one call at a time. */
export interface AddressEnvironment {
  /** Asks for a `step` soon. One serves any number of these, since its work grows with the number of addresses. */
  wake(): void;
  /** After a failure the address may be there. `former` is the interface that has it now. */
  take(placement: Placement, former: string | undefined, done: (failure?: Failure) => void): void;
  /** Succeeds only if the address is gone. With `force`, a script's failure does not keep it. */
  release(placement: Placement, force: boolean, done: (failure?: Failure) => void): void;
}

interface Holding {
  placement: Placement;
  phase: NonNullable<Offer['phase']>;
  /** Of the seat under which it was claimed. */
  since: number;
  /** Of the first report with the claim. */
  claimSerial: number;
  isBusy: boolean;
  attemptsLeft: number;
  retryAtMs: number;
  hasFailedToTake?: boolean;
}

/**
 * A node's part in placing the public addresses, without I/O. There is no master: every node works out the same plan
 * from the members' reports, and does its part.
 *
 * Safety does not rest on the plan. A node first reports a claim, and takes the address only once every other member
 * has answered that report, in the same generation, with no claim or hold of its own. Of two rivals, the later thus
 * sees the earlier. Addresses belong to a seat, and a node gets no lease while it may have one from an earlier seat.
 */
export class AddressAgent {
  readonly reports: Reports;
  readonly pins = new Map<string, Pin>();
  configured: readonly PublicAddress[] = [];
  home: string | undefined = undefined;
  linksUp: ReadonlySet<string> = new Set();
  takesOver = true;
  failsBack = true;
  isLeaving = false;
  private readonly node: NodeState;
  private readonly holdings = new Map<string, Holding>();
  private readonly troubles = new Map<string, { problem: string; atMs: number }>();
  private planned: { plan: Plan; version: number } | undefined = undefined;

  constructor(
    private readonly membership: Membership,
    private readonly env: AddressEnvironment,
  ) {
    this.node = membership.node;
    this.reports = new Reports(this.node);
  }

  get placements(): Placement[] {
    return [...this.holdings.values()].filter(({ phase }) => phase !== 'claiming').map(({ placement }) => placement);
  }

  get hasLeftovers(): boolean {
    const { since } = this.node.ownSeat;
    return [...this.holdings.values()].some((holding) => holding.phase !== 'claiming' && holding.since !== since);
  }

  /** When the addresses must go, unless the lease is renewed first. */
  get dropAtMs(): number {
    return this.beforeLapseMs(DROP_MARGIN);
  }

  /** The time at which this fraction of the lease is left. A node grants no longer a lease than it has itself. */
  private beforeLapseMs(fraction: number): number {
    const { contacts, ownSeat, timing } = this.node;
    const leaseMs = Math.min(timing.leaseMs, ...contacts.allReachable().map(({ beat }) => beat.leaseMs));
    return this.hasLeftovers ? 0 : Math.max(0, ownSeat.seatedUntilMs - leaseMs * fraction);
  }

  /** Undefined while a member has yet to report in this generation. */
  get plan(): Plan | undefined {
    const members = this.reports.allMembers();
    if (members === undefined) return undefined;
    const { version } = this.reports;
    if (this.planned?.version !== version) this.planned = { plan: planFor(members, this.pins), version };
    return this.planned.plan;
  }

  phaseOf(address: string): Offer['phase'] {
    return this.holdings.get(address)?.phase ?? null;
  }

  receive(from: Sender, message: ReportMessage): void {
    if (this.reports.receive(from, message)) for (const pin of message.report.pins) this.notePin(pin);
    this.env.wake();
  }

  /** The address stays with that run of a node for as long as it can hold it. */
  pin(address: string, to: string | null): void {
    const known = this.pins.get(address);
    if (known?.to !== to) this.notePin({ address, to, serial: (known?.serial ?? 0) + 1 });
  }

  private notePin(pin: Pin): void {
    const known = this.pins.get(pin.address);
    if (known === undefined ? this.pins.size >= PINS_MAX : pin.serial < known.serial) return;
    if (pin.serial !== known?.serial || String(pin.to) > String(known.to)) this.pins.set(pin.address, pin);
  }

  /** The address has gone from its interface without a release. */
  lost(address: string): void {
    const holding = this.holdings.get(address);
    if (holding?.phase === 'held') Object.assign(holding, { phase: 'releasing', attemptsLeft: 1 });
    this.env.wake();
  }

  /** To be called at each tick. A node says nothing until it or another has an address. */
  step(): void {
    if (this.configured.length === 0 && this.reports.version === 0) return;
    const wanted = new Map(this.configured.map((each) => [each.address, each]));
    const offers = this.report(wanted);
    const { plan } = this;
    for (const offer of offers) this.advance(offer, wanted.get(offer.address), plan);
    this.report(wanted);
    this.reports.send();
  }

  private get isFit(): boolean {
    const { ownSeat, listing, env } = this.node;
    const isCovered = ownSeat.serving && env.now() < this.beforeLapseMs(RELEASE_MARGIN);
    return isCovered && listing?.disabled === false && this.membership.unhealthy === null && !this.isLeaving;
  }

  private report(wanted: ReadonlyMap<string, PublicAddress>): Offer[] {
    const { isFit, holdings, troubles } = this;
    const offers = [...new Set([...wanted.keys(), ...holdings.keys()])].map((address): Offer => {
      const [entry, holding] = [wanted.get(address), holdings.get(address)];
      const willing = isFit && entry !== undefined ? this.willingness(entry) : 'no';
      if (willing === 'no' && this.pins.get(address)?.to === this.node.self.incarnation) this.pin(address, null);
      return {
        address,
        prefixLength: (holding?.placement ?? (entry as PublicAddress)).prefixLength,
        willing,
        isHome: address === this.home,
        phase: holding?.phase ?? null,
        interface: holding?.placement.interface ?? null,
        problem: troubles.get(address)?.problem ?? null,
      };
    });
    for (const [address, { atMs }] of troubles) if (this.node.env.now() - atMs > SHUN_MS) troubles.delete(address);
    const { generation } = this.node.committed;
    this.reports.update({ generation, keeps: !this.failsBack, offers, pins: [...this.pins.values()] });
    return offers;
  }

  private willingness({ address, interfaces }: PublicAddress): Offer['willing'] {
    const phase = this.phaseOf(address);
    if (!interfaces.some((name) => this.linksUp.has(name))) return 'no';
    if (phase === 'taking' || phase === 'held') return 'yes';
    const trouble = this.troubles.get(address);
    if (!this.takesOver || (trouble !== undefined && phase === 'releasing')) return 'no';
    if (trouble === undefined) return 'yes';
    return this.node.env.now() - trouble.atMs < RETRY_MS ? 'no' : 'lastResort';
  }

  private advance({ address, willing }: Offer, entry: PublicAddress | undefined, plan: Plan | undefined): void {
    const holding = this.holdings.get(address);
    if (holding?.isBusy === true) return;
    const { since } = this.node.ownSeat;
    const isAble = entry !== undefined && willing !== 'no' && (holding?.since ?? since) === since;
    const isMine = plan?.targets.get(address) === this.node.listing?.id;
    if (holding === undefined || holding.phase === 'claiming') {
      if (isAble && isMine && plan?.stakes.get(address)?.some(mayHave) === false) this.claim(entry, holding);
      else this.holdings.delete(address);
      return;
    }
    const { placement, phase } = holding;
    const stays = isAble && (isMine || plan === undefined) && entry.prefixLength === placement.prefixLength;
    if (phase === 'releasing' || !stays) return this.release(holding, !this.isFit);
    if (!entry.interfaces.includes(placement.interface) || !this.linksUp.has(placement.interface))
      this.take(holding, entry, placement.interface);
  }

  private claim(entry: PublicAddress, known: Holding | undefined): void {
    const holding = known ?? {
      ...{ placement: this.place(entry), since: this.node.ownSeat.since, claimSerial: this.reports.serial + 1 },
      ...{ phase: 'claiming' as const, isBusy: false, attemptsLeft: RELEASE_ATTEMPTS, retryAtMs: 0 },
    };
    this.holdings.set(entry.address, holding);
    const agrees = ({ name, heard, report }: Member): boolean =>
      name === this.node.self.name ||
      (heard >= holding.claimSerial &&
        report.offers.every(({ address, phase }) => address !== entry.address || phase === null));
    if (this.reports.allMembers()?.every(agrees) === true) this.take(holding, entry, undefined);
  }

  /** On the working interface that has the fewest. */
  private place({ address, prefixLength, interfaces }: PublicAddress): Placement {
    const { placements } = this;
    const loadOf = (name: string): number => placements.filter((each) => each.interface === name).length;
    const [least] = interfaces.filter((name) => this.linksUp.has(name)).sort((a, b) => loadOf(a) - loadOf(b));
    return { address, prefixLength, interface: least };
  }

  private take(holding: Holding, entry: PublicAddress, former: string | undefined): void {
    Object.assign(holding, { placement: this.place(entry), phase: 'taking', isBusy: true });
    this.env.take(holding.placement, former, (failure) => {
      holding.isBusy = false;
      holding.phase = failure === undefined ? 'held' : 'releasing';
      if (failure === undefined) this.troubles.delete(entry.address);
      else Object.assign(holding, { attemptsLeft: 1, hasFailedToTake: !failure.isLapse });
      this.noteFailure(entry.address, failure);
      this.env.wake();
    });
  }

  private release(holding: Holding, isUrgent: boolean): void {
    const { env } = this.node;
    const { address } = holding.placement;
    // A script that has failed is not waited for a second time, but a removal that has failed is.
    if (env.now() < holding.retryAtMs && !(isUrgent && holding.attemptsLeft > 0)) return;
    holding.attemptsLeft = isUrgent ? 0 : Math.max(0, holding.attemptsLeft - 1);
    Object.assign(holding, { phase: 'releasing', isBusy: true });
    this.env.release(holding.placement, holding.attemptsLeft === 0, (failure) => {
      Object.assign(holding, { isBusy: false, retryAtMs: env.now() + RETRY_MS });
      if (failure === undefined) this.holdings.delete(address);
      // No other node could try until now, so their turn starts here, however long the release took.
      const trouble = this.troubles.get(address);
      if (trouble !== undefined && holding.hasFailedToTake) trouble.atMs = env.now();
      this.noteFailure(address, failure);
      this.env.wake();
    });
  }

  private noteFailure(address: string, failure: Failure | undefined): void {
    if (failure === undefined || failure.isLapse) return;
    const problem = failure.problem.slice(0, PROBLEM_CHARACTERS_MAX);
    this.troubles.set(address, { problem, atMs: this.node.env.now() });
  }
}
