import type { Beat, Sender } from './messages.js';

export interface Contact extends Sender {
  beat: Beat;
  beatAtMs: number;
  /** When it last answered one of this node's beats. */
  echoAtMs: number;
}

/** The failure detector: the last word from each node, this one included. */
export class Contacts {
  private readonly byName = new Map<string, Contact>();

  constructor(
    private readonly now: () => number,
    private readonly silenceMs: number,
  ) {}

  /** Returns false for a beat that a later one has overtaken. */
  onBeat(from: Sender, beat: Beat): boolean {
    const known = this.byName.get(from.name);
    if (known?.incarnation !== from.incarnation) {
      this.byName.set(from.name, { ...from, beat, beatAtMs: this.now(), echoAtMs: -Infinity });
      return true;
    }
    if (beat.sentAtMs <= known.beat.sentAtMs) return false;
    known.beat = beat;
    known.beatAtMs = this.now();
    return true;
  }

  onEcho(from: Sender): void {
    const contact = this.byName.get(from.name);
    if (contact?.incarnation === from.incarnation) contact.echoAtMs = this.now();
  }

  /** The node, if the link to it has lately worked in both directions. */
  reachable(name: string): Contact | undefined {
    const contact = this.byName.get(name);
    return contact !== undefined && this.isFresh(contact) ? contact : undefined;
  }

  allReachable(): Contact[] {
    return [...this.byName.values()].filter((contact) => this.isFresh(contact));
  }

  private isFresh(contact: Contact): boolean {
    return this.now() - Math.min(contact.beatAtMs, contact.echoAtMs) < this.silenceMs;
  }

  /** Those whose beats arrive, whether or not they hear this node. The others are forgotten. */
  names(): string[] {
    for (const { name, beatAtMs } of this.byName.values()) {
      if (this.now() - beatAtMs >= this.silenceMs) this.byName.delete(name);
    }
    return [...this.byName.keys()];
  }

  forget(name: string): void {
    this.byName.delete(name);
  }

  /** The time for which this node was stalled is nobody else's silence. */
  excuse(stalledMs: number): void {
    for (const contact of this.byName.values()) {
      contact.beatAtMs = Math.min(contact.beatAtMs + stalledMs, this.now());
      contact.echoAtMs = Math.min(contact.echoAtMs + stalledMs, this.now());
    }
  }
}
