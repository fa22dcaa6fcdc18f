import type { Sender } from '../cluster/messages.js';
import type { NodeState } from '../cluster/node-state.js';
import { findNode } from '../cluster/view.js';
import type { Report, ReportMessage } from './messages.js';

export interface Member extends Sender {
  id: number;
  report: Report;
  /** The serial of this node's last report that the member had when it made its own. */
  heard: number;
}

interface Peer {
  incarnation: string;
  report: Report;
  serial: number;
  heard: number;
  isOwedAnswer: boolean;
}

/** Keeps each node's report on every other. A report is repeated until it is confirmed, so a quiet cluster sends none. */
export class Reports {
  serial = 0;
  /** Rises with every change of any report. */
  version = 0;
  private own: Report = { generation: 0, keeps: false, offers: [], pins: [] };
  private ownText = '';
  private readonly peers = new Map<string, Peer>();
  private readonly sentAtMs = new Map<string, number>();

  constructor(private readonly node: NodeState) {}

  /** Returns whether it was news. */
  receive({ name, incarnation }: Sender, { report, serial, heard, wantsAnswer }: ReportMessage): boolean {
    if (findNode(this.node.newest, name) === undefined) return false;
    let peer = this.peers.get(name);
    if (peer?.incarnation !== incarnation) {
      peer = { incarnation, report, serial: -1, heard: -1, isOwedAnswer: false };
      this.peers.set(name, peer);
    }
    if (heard?.incarnation === this.node.self.incarnation) peer.heard = Math.max(peer.heard, heard.serial);
    peer.isOwedAnswer ||= wantsAnswer;
    if (serial <= peer.serial) return false;
    Object.assign(peer, { report, serial });
    this.version++;
    return true;
  }

  update(report: Report): void {
    const text = JSON.stringify(report);
    if (text === this.ownText) return;
    [this.own, this.ownText] = [report, text];
    this.serial++;
    this.version++;
    this.sentAtMs.clear();
  }

  /** The own report must be up to date, since it goes out as the answer to what has been heard. */
  send(): void {
    const { contacts, env, self, timing, newest } = this.node;
    for (const name of this.peers.keys()) if (findNode(newest, name) === undefined) this.peers.delete(name);
    for (const { name } of newest.nodes) {
      const contact = contacts.reachable(name);
      if (contact === undefined || name === self.name) continue;
      const peer = this.peers.get(name);
      const wantsAnswer = peer?.incarnation !== contact.incarnation || peer.heard < this.serial;
      const isDue = wantsAnswer && env.now() - (this.sentAtMs.get(name) ?? -Infinity) >= timing.beatMs;
      if (!isDue && peer?.isOwedAnswer !== true) continue;
      const heard = peer === undefined ? null : { incarnation: peer.incarnation, serial: peer.serial };
      if (peer !== undefined) peer.isOwedAnswer = false;
      this.sentAtMs.set(name, env.now());
      env.send(name, { kind: 'addresses', report: this.own, serial: this.serial, heard, wantsAnswer });
    }
  }

  /** The last word of the nodes that have a seat, in the order of their ids. */
  members(): Member[] {
    const { committed, self } = this.node;
    return committed.nodes.flatMap(({ id, name, seat }) => {
      const known = name === self.name ? { ...self, report: this.own, heard: this.serial } : this.peers.get(name);
      if (known === undefined || known.incarnation !== seat?.incarnation) return [];
      return [{ id, name, incarnation: known.incarnation, report: known.report, heard: known.heard }];
    });
  }

  /** As `members`, but only once each of them has reported in this generation. */
  allMembers(): Member[] | undefined {
    const { generation, nodes } = this.node.committed;
    const current = this.members().filter(({ report }) => report.generation === generation);
    return generation > 0 && current.length === nodes.filter(({ seat }) => seat !== null).length ? current : undefined;
  }
}
