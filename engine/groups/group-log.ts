import { z } from 'zod';
import { textField, textOf } from '../../api/operations.js';
import type { ShardContext } from '../records/context.js';
import { expect, Peer } from '../wire/peer-frames.js';
import type { Link } from '../records/routes.js';
import { type Frame, head, MalformedFrameError } from '../wire/frame.js';

const BLANK = -1;

const memberSchema = z.object({
  id: z.string().max(64),
  group: z.string().max(512),
  node: z.int(),
  /** Of its node's seat. */
  since: z.int(),
  data: z.string().max(2048),
});
const entrySchema = z.object({ kind: z.enum(['joined', 'left', 'failed', 'nodeDown']), member: memberSchema });
export type Member = z.infer<typeof memberSchema>;
export type Entry = z.infer<typeof entrySchema>;

export interface GroupLogEnvironment {
  /** The log takes proposals, until the generation ends. */
  opened(): void;
  /** It will become stable if this node keeps its seat. */
  logged(entry: Entry): void;
  /** Called before the entry is applied to `members`. */
  stabilised(entry: Entry): void;
  /** More entries are stable. */
  applied(): void;
  /** The history so far no longer counts. */
  forgotten(): void;
}

/** What lasts for one generation. */
class Term {
  hasReported = false;
  isOpen = false;
  sequencer: number | undefined = undefined;
  /** By node: where its log ended as the generation began, and then how far it has confirmed. */
  readonly reported = new Map<number, number>();
  readonly confirmed = new Map<number, number>();
  snapshot: { stableCount: number; members: Member[] } | undefined = undefined;
}

/**
 * The one history of all groups, kept by the first shard of every node. An entry is stable, and only then shown, once
 * every node of the generation has it. So the survivors' logs are always prefixes of one another, and the node with
 * the longest orders the next generation's entries. A cluster without groups sends nothing.
 */
export class GroupLog {
  /** As of the stable entries, oldest first. */
  members = new Map<string, Member>();
  stableCount = 0;
  private unstable: Entry[] = [];
  private isBlank = true;
  private term = new Term();

  constructor(
    private readonly context: ShardContext,
    private readonly env: GroupLogEnvironment,
  ) {}

  get count(): number {
    return this.stableCount + this.unstable.length;
  }

  get isOpen(): boolean {
    return this.term.isOpen;
  }

  startGeneration(): void {
    this.term = new Term();
    if (this.members.size + this.unstable.length > 0) this.wake();
  }

  /** Has the nodes compare their logs, unless they have in this generation. */
  wake(): void {
    if (this.term.hasReported || this.context.routes.generation === 0) return;
    this.term.hasReported = true;
    this.sendAll(Peer.groupReport, this.isBlank ? BLANK : this.count);
  }

  propose(entry: Entry): void {
    this.send(this.term.sequencer as number, Peer.groupPropose, 0, entry);
  }

  discard(): void {
    this.term = new Term();
    this.replace(0, []);
    this.isBlank = true;
  }

  receive(frame: Frame, { node }: Link): void {
    const { term } = this;
    if (frame.type === Peer.groupReport) return this.onReport(node, frame.a);
    if (frame.type === Peer.groupPropose || frame.type === Peer.groupConfirm) {
      expect(term.sequencer === this.context.routes.self, 'a frame for the sequencer of groups');
      return frame.type === Peer.groupPropose ? this.order(parse(entrySchema, frame)) : this.onConfirm(node, frame.a);
    }
    // The sequencer may have had every report before this node has.
    term.sequencer ??= node;
    expect(term.sequencer === node, 'a second sequencer of groups');
    switch (frame.type) {
      case Peer.groupSnapshot:
        term.snapshot = { stableCount: frame.a, members: [] };
        return;
      case Peer.groupMember:
        expect(term.snapshot !== undefined, 'a member outside a snapshot');
        term.snapshot.members.push(parse(memberSchema, frame));
        return;
      case Peer.groupEntry:
        this.adoptSnapshot();
        expect(frame.a === this.count, 'a gap in the history of groups');
        return this.append(parse(entrySchema, frame));
      case Peer.groupOpen:
        this.adoptSnapshot();
        return this.open();
      case Peer.groupStable:
        expect(frame.a <= this.count, 'a stable entry that is missing');
        return this.stabilise(frame.a);
      default:
        throw new MalformedFrameError(`a frame of unknown type ${frame.type}`);
    }
  }

  private onReport(node: number, count: number): void {
    const { term } = this;
    const { roster, self } = this.context.routes;
    this.wake();
    expect(!term.reported.has(node), 'a second report on groups');
    if (term.reported.set(node, count).size < roster.members.length) return;
    const [[longest]] = [...term.reported].sort(([a, countA], [b, countB]) => countB - countA || a - b);
    if (longest === self) this.takeCharge();
  }

  private takeCharge(): void {
    const { routes } = this.context;
    this.term.sequencer = routes.self;
    this.isBlank = false;
    for (const [node, count] of this.term.reported) {
      if (node === routes.self) continue;
      if (count < this.stableCount) {
        this.send(node, Peer.groupSnapshot, this.stableCount);
        for (const member of this.members.values()) this.send(node, Peer.groupMember, 0, member);
      }
      for (let at = Math.max(count, this.stableCount); at < this.count; at++)
        this.send(node, Peer.groupEntry, at, this.unstable[at - this.stableCount]);
    }
    const latest = new Map(this.members);
    for (const entry of this.unstable) apply(latest, entry);
    // A generation without a seat begins only after that seat's lease.
    for (const member of latest.values())
      if (!routes.hasStayedSince(member.node, member.since)) this.order({ kind: 'nodeDown', member });
    this.sendAll(Peer.groupOpen, 0);
  }

  private order(entry: Entry): void {
    const { roster, self } = this.context.routes;
    for (const { id } of roster.members) if (id !== self) this.send(id, Peer.groupEntry, this.count, entry);
    this.append(entry);
  }

  private append(entry: Entry): void {
    this.unstable.push(entry);
    this.env.logged(entry);
    if (this.term.isOpen) this.confirm();
  }

  private open(): void {
    this.term.isOpen = true;
    this.confirm();
    this.env.opened();
  }

  private confirm(): void {
    this.send(this.term.sequencer as number, Peer.groupConfirm, this.count);
  }

  private onConfirm(node: number, count: number): void {
    const { confirmed, reported } = this.term;
    const least = (): number => (confirmed.size < reported.size ? BLANK : Math.min(...confirmed.values()));
    const before = least();
    confirmed.set(node, count);
    if (least() > before) this.sendAll(Peer.groupStable, least());
  }

  private stabilise(count: number): void {
    for (const entry of this.unstable.splice(0, Math.max(0, count - this.stableCount))) {
      this.env.stabilised(entry);
      apply(this.members, entry);
      this.stableCount++;
    }
    this.env.applied();
  }

  /** A snapshot counts only once it is whole, which the next kind of frame shows. */
  private adoptSnapshot(): void {
    const { snapshot } = this.term;
    this.term.snapshot = undefined;
    if (snapshot !== undefined) this.replace(snapshot.stableCount, snapshot.members);
  }

  private replace(stableCount: number, members: Member[]): void {
    this.env.forgotten();
    this.members = new Map(members.map((member) => [member.id, member]));
    this.stableCount = stableCount;
    this.unstable = [];
    this.isBlank = false;
  }

  private sendAll(type: number, count: number): void {
    for (const { id } of this.context.routes.roster.members) this.send(id, type, count);
  }

  private send(node: number, type: number, count: number, body?: Entry | Member): void {
    this.context.routes
      .to(node, 0)
      .writeBytes(head(type), count, 0, 0, undefined, body && textField(JSON.stringify(body)));
  }
}

function apply(members: Map<string, Member>, { kind, member }: Entry): void {
  if (kind === 'joined') members.set(member.id, member);
  else members.delete(member.id);
}

function parse<T>(schema: z.ZodType<T>, frame: Frame): T {
  try {
    return schema.parse(JSON.parse(textOf(frame.value.toBytes())));
  } catch {
    throw new MalformedFrameError('a malformed change of a group');
  }
}
