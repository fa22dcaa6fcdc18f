import { NODES_MAX } from '../../api/limits.js';
import type { Contact } from './contacts.js';
import type { Culprits } from './culprits.js';
import type { Command, Sender } from './messages.js';
import type { Timing } from './timing.js';
import {
  findNode,
  isQuorum,
  type ListedNode,
  listedNode,
  mayTakeSeat,
  NODE_ID_MAX,
  type Seat,
  type View,
  votersOf,
} from './view.js';

const COMMAND_IDS_KEPT = 128;
const REASON_CHARACTERS_MAX = 1000;

/** A node that is there to take part, with the seat that it holds. */
export interface Attendee {
  contact: Contact;
  since: number;
}

export interface PlanInput {
  base: View;
  /** Voters may change only on top of a view that is known to be in force, or two changes could overlap. */
  baseCommitted: boolean;
  generation: number;
  attendees: ReadonlyMap<string, Attendee>;
  /** There may have been generations after the base that nobody here remembers. */
  mayHaveMissed: boolean;
}

/** Works out the next view from the last one and the nodes' heartbeats. It decides policy; safety does not rest on it. */
export class Planner {
  /** When each fault between members was first seen. */
  private faultsSinceMs = new Map<string, number>();
  private lastCallBack = { generation: 0, atMs: -Infinity };
  private bansSinceMs = new Map<string, number>();

  constructor(
    private readonly self: Sender,
    private readonly now: () => number,
    private readonly timing: Timing,
    private readonly byLock: boolean,
    private readonly culprits: Culprits,
  ) {}

  /** No reasons means that the base view is as good as the new one. */
  plan(input: PlanInput): { view: View; reasons: string[] } {
    const { base, generation, attendees } = input;
    const reasons: string[] = [];
    const view: View = { ...base, generation, nodes: base.nodes.map((node) => ({ ...node })) };
    view.established ||= input.baseCommitted;
    this.admit(view, attendees, reasons);
    for (const { contact } of attendees.values()) {
      for (const command of contact.beat.commands) carryOut(view, command, reasons);
    }
    this.reviewBans(view, attendees, reasons);
    this.assignSeats(base, view, attendees, reasons);
    // The generations that were missed may have gone on without any of these nodes, and with commits.
    for (const node of input.mayHaveMissed ? view.nodes : []) node.seat &&= { ...node.seat, presentSince: generation };
    // The next voters must have the persistent databases before the last ones stop counting.
    const hasCaughtUp = ({ name }: ListedNode): boolean => {
      const beat = attendees.get(name)?.contact.beat;
      return (
        beat !== undefined &&
        beat.recovered >= base.generation &&
        // A node that is behind for lack of a source gets one only when a removed node is called back.
        (beat.behind === null || beat.copiesInDoubt === base.generation) &&
        (base.formerVoters === null || beat.copiesInDoubt < base.generation)
      );
    };
    const members = base.nodes.filter(({ seat }) => seat !== null);
    if (input.baseCommitted && members.length > 0 && members.every(hasCaughtUp))
      this.changeVoters(view, attendees, reasons);
    this.chooseProtocol(view, attendees, reasons);
    this.chooseLeader(view, reasons);
    for (const { contact } of attendees.values()) {
      const { complaints, accepted } = contact.beat;
      const current = complaints.find((complaint) => complaint.generation === base.generation);
      if (current !== undefined && (this.culprits.isRetryDue || reasons.length > 0))
        reasons.push(`${contact.name}: ${current.reason}`);
      else if (accepted > base.generation && reasons.length === 0)
        reasons.push('an earlier change was left unfinished');
    }
    view.reason = (reasons.join('; ') || 'an earlier change was left unfinished').slice(0, REASON_CHARACTERS_MAX);
    return { view, reasons };
  }

  private admit(view: View, attendees: PlanInput['attendees'], reasons: string[]): void {
    for (const { name, beat } of [...attendees.values()].map((attendee) => attendee.contact)) {
      const node = findNode(view, name);
      if (node !== undefined && node.address !== beat.address) {
        node.address = beat.address;
        reasons.push(`${name} has moved to ${beat.address}`);
      }
      const id = beat.wantedId ?? view.nextId;
      const fits = view.nodes.length < NODES_MAX && id <= NODE_ID_MAX && view.nodes.every((other) => other.id !== id);
      if (node === undefined && beat.joining && fits && beat.protocolMinor >= view.protocolMinor) {
        view.nodes = [...view.nodes, listedNode(id, name, beat.address, false)].sort((a, b) => a.id - b.id);
        view.nextId = Math.max(view.nextId, id + 1);
        reasons.push(`${name} asks to join`);
      }
    }
  }

  private reviewBans(view: View, attendees: PlanInput['attendees'], reasons: string[]): void {
    const isThere = (name: string): boolean => attendees.get(name)?.since === (findNode(view, name)?.seat?.since ?? -1);
    const culprit = findNode(view, this.culprits.verdict(view.leader?.name, isThere) ?? '');
    if (culprit?.ban === null && view.nodes.some((node) => node.seat !== null && node !== culprit)) {
      const reason = 'it kept breaking recoveries';
      culprit.ban = { reason, durationMs: this.timing.banMs, generation: view.generation, hard: true };
      reasons.push(`${culprit.name} is banned: ${reason}`);
    }
    const sinceMs = new Map<string, number>();
    for (const node of view.nodes) {
      if (node.ban === null || node.ban.generation === view.generation) continue;
      const key = `${node.id} ${node.ban.generation}`;
      sinceMs.set(key, this.bansSinceMs.get(key) ?? this.now());
      if (this.now() - (sinceMs.get(key) as number) < node.ban.durationMs) continue;
      node.ban = null;
      reasons.push(`the ban of ${node.name} is over`);
    }
    this.bansSinceMs = sinceMs;
  }

  private assignSeats(base: View, view: View, attendees: PlanInput['attendees'], reasons: string[]): void {
    const holders: ListedNode[] = [];
    const newcomers: ListedNode[] = [];
    const mustLeave = (node: ListedNode): boolean =>
      !mayTakeSeat(node) || attendees.get(node.name)?.contact.beat.leaving === true;
    const unseat = (node: ListedNode, why: string, leftInOrder = false): void => {
      Object.assign(node, { seat: null, leftInOrder });
      reasons.push(`${node.name} ${why}`);
    };
    for (const node of view.nodes) {
      const attendee = attendees.get(node.name);
      const { seat } = node;
      if (seat !== null) {
        if (attendee === undefined) unseat(node, 'is silent');
        else if (attendee.contact.incarnation !== seat.incarnation) unseat(node, 'has restarted');
        else if (attendee.since !== seat.since) {
          const { handedOver, vitals } = attendee.contact.beat;
          const since = vitals.sickness === null ? '' : `, since ${vitals.sickness.reason}`;
          unseat(node, `${handedOver ? 'has handed its records over' : 'has dropped its records'}${since}`, handedOver);
        } else if (node.ban?.hard === true) unseat(node, 'is excluded');
        else holders.push(node);
      }
      const compatible = attendee !== undefined && attendee.contact.beat.protocolMinor >= view.protocolMinor;
      if (node.seat === null && compatible && (!mustLeave(node) || this.isCalledBack(base, node, attendees)))
        newcomers.push(node);
    }
    const members = this.connectedSubset(view, holders, newcomers, attendees);
    for (const node of holders) {
      const seat = node.seat as Seat;
      const { sickness } = (attendees.get(node.name) as Attendee).contact.beat.vitals;
      const isDiskHung = sickness?.part === 'disk' && view.protocolMinor > 0;
      if (!members.includes(node)) unseat(node, 'cannot reach every member');
      else if (seat.leaving !== mustLeave(node) || seat.isDiskHung !== isDiskHung) {
        const presentSince = seat.isDiskHung ? view.generation : seat.presentSince;
        node.seat = { ...seat, leaving: mustLeave(node), isDiskHung, presentSince };
        const since = sickness === null ? '' : `, since ${sickness.reason}`;
        reasons.push(`${node.name} ${mustLeave(node) ? `is leaving${since}` : 'stays'}`);
      }
    }
    for (const node of newcomers.filter((newcomer) => members.includes(newcomer))) {
      const { incarnation, beat } = (attendees.get(node.name) as Attendee).contact;
      // 0 marks the founding, before any commit. It is not handed down, since the next run may have an empty disk.
      const last = findNode(base, node.name)?.seat;
      const inherited = last?.isDiskHung === false ? last.presentSince : undefined;
      const presentSince = base.generation === 0 ? 0 : Math.max(1, inherited ?? view.generation);
      node.seat = {
        incarnation,
        since: view.generation,
        presentSince,
        shards: beat.shards,
        leaseMs: beat.leaseMs,
        leaving: false,
        isDiskHung: false,
      };
      node.leftInOrder = false;
      reasons.push(`${node.name} is up`);
    }
  }

  /** A removed node may have the only copy of the last commit, if its heir failed. It gets a seat again to hand that over. */
  private isCalledBack(base: View, node: ListedNode, attendees: PlanInput['attendees']): boolean {
    const isInDoubt = [...attendees.values()].some(({ contact }) => contact.beat.copiesInDoubt === base.generation);
    if (
      !node.removed ||
      attendees.get(node.name)?.contact.beat.vitals.sickness !== null ||
      base.formerVoters === null ||
      !isInDoubt ||
      // Removed nodes are called together, since the doubt may end only with every voter present.
      base.nodes.some(({ voter, removed, seat }) => (removed ? seat !== null : voter && seat === null))
    )
      return false;
    // A call can fail, as when a link is down. The next one waits, so that a doubt that stays does not spin the cluster.
    if (this.now() - this.lastCallBack.atMs >= this.timing.unavailableAfterMs)
      this.lastCallBack = { generation: base.generation, atMs: this.now() };
    return this.lastCallBack.generation === base.generation;
  }

  /**
   * Members that all reach each other and a quorum. Those that hold a seat come first and get time for a link to mend;
   * a newcomer needs every link now. So a partial fault settles instead of swapping nodes in and out.
   */
  private connectedSubset(
    view: View,
    holders: ListedNode[],
    newcomers: ListedNode[],
    attendees: PlanInput['attendees'],
  ): ListedNode[] {
    const reaches = (from: ListedNode, name: string): boolean =>
      from.name === name || (attendees.get(from.name) as Attendee).contact.beat.reaches.includes(name);
    const linked = (a: ListedNode, b: ListedNode): boolean => reaches(a, b.name) && reaches(b, a.name);
    const canRenew = (node: ListedNode): boolean => this.byLock || isQuorum(view, (name) => reaches(node, name));
    const faults = new Map<string, number>();
    const hasLasted = (fault: string): boolean => {
      faults.set(fault, this.faultsSinceMs.get(fault) ?? this.now());
      return this.now() - (faults.get(fault) as number) >= this.timing.badLinkMs;
    };
    const clash = (a: ListedNode, b: ListedNode): boolean =>
      !linked(a, b) && hasLasted(`${Math.min(a.id, b.id)} ${Math.max(a.id, b.id)}`);
    const clashes = new Map(holders.map((node) => [node, holders.filter((other) => clash(node, other)).length]));
    const members: ListedNode[] = [];
    for (const node of holders.toSorted((a, b) => (clashes.get(a) as number) - (clashes.get(b) as number))) {
      const fits = (canRenew(node) || !hasLasted(`${node.id}`)) && !members.some((member) => clash(node, member));
      if (fits) members.push(node);
    }
    for (const node of newcomers) {
      if (canRenew(node) && members.every((member) => linked(node, member))) members.push(node);
    }
    this.faultsSinceMs = faults;
    return members;
  }

  /** A node votes once it has come through a recovery, and so renews the others' leases already. */
  private changeVoters(view: View, attendees: PlanInput['attendees'], reasons: string[]): void {
    const before = votersOf(view);
    const votes = (node: ListedNode): boolean =>
      node.removed
        ? node.voter && node.seat !== null
        : node.voter || (node.seat?.since ?? Infinity) <= (attendees.get(node.name)?.contact.beat.recovered ?? 0);
    const after = view.nodes.filter(votes).map((node) => node.name);
    const workable = this.byLock || after.filter((name) => attendees.has(name)).length * 2 > after.length;
    const changes = workable && (after.length !== before.length || after.some((name) => !before.includes(name)));
    if (changes) for (const node of view.nodes) node.voter = after.includes(node.name);
    if (changes || view.formerVoters !== null) reasons.push(changes ? 'the voters change' : 'the voters have changed');
    view.formerVoters = changes ? before : null;
    const isGone = (node: ListedNode): boolean => node.removed && node.seat === null && !before.includes(node.name);
    for (const node of view.nodes.filter(isGone)) reasons.push(`${node.name} is removed`);
    view.nodes = view.nodes.filter((node) => !isGone(node));
  }

  /** The version rises only when every listed node is there and speaks it, so that none is locked out. */
  private chooseProtocol(view: View, attendees: PlanInput['attendees'], reasons: string[]): void {
    const minors = view.nodes.map((node) => attendees.get(node.name)?.contact.beat.protocolMinor ?? 0);
    if (minors.length === 0 || Math.min(...minors) <= view.protocolMinor) return;
    view.protocolMinor = Math.min(...minors);
    reasons.push(`every node speaks minor version ${view.protocolMinor}`);
  }

  private chooseLeader(view: View, reasons: string[]): void {
    const staying = view.nodes.filter((node) => node.seat?.leaving === false);
    const heir = this.byLock || staying.some((node) => node.name === this.self.name) ? undefined : staying.at(0);
    const leader = heir?.seat ? { name: heir.name, incarnation: heir.seat.incarnation } : this.self;
    if (leader.incarnation !== view.leader?.incarnation) reasons.push(`${leader.name} leads`);
    view.leader = { name: leader.name, incarnation: leader.incarnation };
  }
}

function carryOut(view: View, { id, action, node: name, durationMs }: Command, reasons: string[]): void {
  if (view.commandIds.includes(id)) return;
  view.commandIds = [...view.commandIds.slice(1 - COMMAND_IDS_KEPT), id];
  reasons.push(action === 'recover' ? 'a recovery was asked for' : `"${action}" was asked for ${name}`);
  const node = findNode(view, name);
  if (node === undefined) return;
  if (action === 'enable' || action === 'disable') node.disabled = action === 'disable';
  if (action === 'stop' || action === 'continue') node.stopped = action === 'stop';
  if (action === 'unban') node.ban = null;
  if (action === 'ban') node.ban = { reason: 'by command', durationMs, generation: view.generation, hard: false };
  if (action === 'remove' && view.nodes.some((other) => other !== node && other.voter && !other.removed)) {
    node.removed = true;
  }
}
