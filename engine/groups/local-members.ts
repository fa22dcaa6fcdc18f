import { MainzError } from '../../api/errors.js';
import type { PlainChange, PlainMember } from '../../api/group-protocol.js';
import type { ShardContext } from '../records/context.js';
import { Backlog } from './backlog.js';
import { type Entry, GroupLog, type GroupLogEnvironment, type Member } from './group-log.js';

const MEMBERS_PER_NODE_MAX = 4096;
/** A member that falls further behind has failed. */
const UNREAD_CHANGES_MAX = 16_384;
const CHANGES_PER_ANSWER_MAX = 256;

/** One member that has joined through this node. */
export class LocalMember {
  ending: 'left' | 'failed' | undefined = undefined;
  /** How many of its two entries, the join and the end, are in the log, and how many are there or on their way. */
  loggedCount = 0;
  proposedCount = 0;
  hasJoined = false;
  /** Called when there is something to read. */
  onNews: (() => void) | undefined = undefined;
  private failure: MainzError | undefined = undefined;
  private unread: PlainChange[] = [];
  private readCount = 0;

  constructor(
    readonly member: Member,
    private readonly backlog: Backlog<LocalMember>,
  ) {}

  /** The changes after the first `count`, which are forgotten. Throws if the member is out. */
  changesAfter(count: number): PlainChange[] {
    if (this.failure !== undefined) throw this.failure;
    if (!(count >= this.readCount && count <= this.readCount + this.unread.length))
      throw new MainzError('INVALID', 'there is no such change of the group');
    this.backlog.release(this, this.unread.splice(0, count - this.readCount));
    this.readCount = count;
    return this.unread.slice(0, CHANGES_PER_ANSWER_MAX);
  }

  /** Returns false if it is too far behind. */
  tell(change: PlainChange): boolean {
    if (this.failure !== undefined) return true;
    this.unread.push(change);
    this.backlog.hold(this, change);
    this.onNews?.();
    return this.unread.length <= UNREAD_CHANGES_MAX;
  }

  fail(cause: string): void {
    this.failure ??= new MainzError('LOCK_LOST', `the place in the group was lost: ${cause}`);
    this.backlog.release(this, this.unread);
    this.unread = [];
    this.onNews?.();
  }
}

interface Listing {
  group: string;
  /** The entries that this node had when it was asked, and that others may have been shown already. */
  count: number | undefined;
  answer(members: PlainMember[]): void;
}

const plainMembers = new WeakMap<Member, PlainMember>();

/** One object for each member, however many lists of elders name it. */
function plain(member: Member): PlainMember {
  const { id, node, data } = member;
  if (!plainMembers.has(member)) plainMembers.set(member, { id, node, data });
  return plainMembers.get(member) as PlainMember;
}

/** Gets the joins and ends of this node's members into the log, and gives each member the changes of its group. */
export class LocalMembers implements GroupLogEnvironment {
  readonly log: GroupLog;
  private readonly byId = new Map<string, LocalMember>();
  private readonly listings = new Set<Listing>();
  private readonly backlog = new Backlog<LocalMember>();
  private joinCount = 0;

  constructor(private readonly context: ShardContext) {
    this.log = new GroupLog(context, this);
  }

  join(group: string, data: string): LocalMember {
    const { self: node, since, generation } = this.context.routes;
    if (generation === 0) throw new MainzError('UNAVAILABLE', 'this node is not an active member');
    if (this.byId.size >= MEMBERS_PER_NODE_MAX)
      throw new MainzError('FULL', `groups may have ${MEMBERS_PER_NODE_MAX} members on a node`);
    const local = new LocalMember(
      { id: `${node}.${since}.${++this.joinCount}`, group, node, since, data },
      this.backlog,
    );
    this.byId.set(local.member.id, local);
    this.propose(local);
    return local;
  }

  /** The first reason counts. */
  end(local: LocalMember, reason: 'left' | 'failed'): void {
    local.ending ??= reason;
    if (reason === 'failed') local.fail('its lock has ended, or it has not read the changes');
    if (this.byId.has(local.member.id)) this.propose(local);
  }

  /** Returns a function that withdraws the request, if it has not had its answer. */
  list(group: string, answer: Listing['answer']): () => boolean {
    const listing = { group, answer, count: undefined };
    this.listings.add(listing);
    this.log.wake();
    this.answerListings();
    return () => this.listings.delete(listing);
  }

  startGeneration(): void {
    this.log.startGeneration();
    if (this.byId.size + this.listings.size > 0) this.log.wake();
  }

  discard(): void {
    for (const local of this.byId.values()) local.fail('its node was excluded');
    this.byId.clear();
    this.log.discard();
  }

  private propose(local: LocalMember): void {
    if (!this.log.isOpen) return this.log.wake();
    const wishes: Entry['kind'][] = local.ending === undefined ? ['joined'] : ['joined', local.ending];
    for (const kind of wishes.slice(local.proposedCount)) this.log.propose({ kind, member: local.member });
    local.proposedCount = wishes.length;
  }

  opened(): void {
    for (const local of this.byId.values()) {
      local.proposedCount = local.loggedCount;
      this.propose(local);
    }
    this.answerListings();
  }

  logged({ member }: Entry): void {
    const local = this.byId.get(member.id);
    if (local !== undefined) local.loggedCount++;
  }

  stabilised({ kind, member }: Entry): void {
    const change = { kind, member: plain(member) };
    for (const local of this.byId.values()) {
      if (local.member.group !== member.group) continue;
      const isOwnJoin = !local.hasJoined && local.member.id === member.id;
      local.hasJoined ||= isOwnJoin;
      if (local.hasJoined && !local.tell(isOwnJoin ? { ...change, elders: this.membersOf(member.group) } : change))
        this.end(local, 'failed');
    }
    if (kind !== 'joined') this.byId.delete(member.id);
    for (let laggard = this.backlog.findLaggard(); laggard !== undefined; laggard = this.backlog.findLaggard())
      this.end(laggard, 'failed');
  }

  applied(): void {
    this.answerListings();
  }

  forgotten(): void {
    for (const listing of this.listings) listing.count = undefined;
    for (const [id, local] of this.byId) {
      if (local.loggedCount === 0) continue;
      local.fail('the cluster went on without its node');
      this.byId.delete(id);
    }
  }

  private membersOf(group: string): PlainMember[] {
    return [...this.log.members.values()].filter((member) => member.group === group).map(plain);
  }

  answerListings(): void {
    if (this.listings.size === 0 || !this.log.isOpen || !this.context.leaseRunsOrRetry()) return;
    for (const listing of this.listings) {
      listing.count ??= this.log.count;
      if (this.log.stableCount < listing.count) continue;
      this.listings.delete(listing);
      listing.answer(this.membersOf(listing.group));
    }
  }
}
