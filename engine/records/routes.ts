import { REPLICATION_MINOR } from '../../api/replication.js';
import { isReplicated } from '../store/key.js';
import type { Slice } from '../wire/frame.js';
import { FrameBuffer } from '../wire/frame-writer.js';
import { expect } from '../wire/peer-frames.js';
import { homesOf } from './homes.js';
import type { Hold } from './replication/hold.js';

export const NO_NODE = -1;
const BUSY_WORDS = 256 * 1024;

export interface RosterEntry {
  id: number;
  shards: number;
  /** The generation since which the node has kept its records. */
  since: number;
  /** The generation since which the node has been a member, restarts included. */
  presentSince: number;
  /** It is handing its records over, and is lmaster of none. */
  leaving: boolean;
  /** Its disk hangs, so it only hands its records over. The persistent databases go on as if it had left. */
  isDiskHung: boolean;
}

/** What a shard needs to know of a generation. */
export interface Roster {
  generation: number;
  self: number;
  members: readonly RosterEntry[];
  /** The ids of the voters, twice while they change. */
  electorates: readonly (readonly number[])[];
  byLock: boolean;
  /** This node was started with `force`. */
  isForced: boolean;
  /** The minor version of the peer protocol that every member speaks in this generation. */
  protocolMinor: number;
  /** The counts of new records' fences start above this. */
  countFloor: number;
  /** The node is a cluster of its own and has no gateway. */
  hasNoClients?: boolean;
}

/** The frames for one shard of one node, this shard included, and how far that shard's recovery has come. */
export class Link extends FrameBuffer {
  /** Set by the transport while it has more unsent bytes than bulk work should add to. */
  congested = false;
  reported = false;
  open = false;
  /** Since the transport last counted them. */
  frameCount = 0;
  /** It has come ahead of the frame that it belongs to. */
  hold: Hold | undefined = undefined;

  constructor(
    readonly node: number,
    readonly shard: number,
  ) {
    super();
  }

  override claim(wordCount: number): number {
    this.frameCount++;
    return super.claim(wordCount);
  }

  takeHold(): Hold | undefined {
    const { hold } = this;
    this.hold = undefined;
    return hold;
  }

  /** Whether work that can wait should. */
  get isBusy(): boolean {
    return this.congested || this.wordCount > BUSY_WORDS;
  }
}

function greatestCommonDivisor(a: number, b: number): number {
  return b === 0 ? a : greatestCommonDivisor(b, a % b);
}

/**
 * Where a shard's frames go in one generation. Partition p lives in shard p mod n of a node with n shards, and a shard
 * has a link to each shard with which it shares a partition. So a frame never reaches the wrong thread.
 */
export class Routes {
  readonly links: Link[] = [];
  readonly flushes = new Map<number, { answersDue: number; onFlushed: () => void }>();
  readonly loopback: Link;
  readonly self: number;
  readonly generation: number;
  readonly leaving: boolean;
  /** False if every member is leaving, so that there is nobody to hand over to. */
  readonly hasHeirs: boolean;
  private readonly lmasters: Uint16Array;
  private readonly byNode: (Link | undefined)[][] = [];
  private readonly sinceByNode = new Map<number, number>();

  constructor(
    readonly roster: Roster,
    shardIndex: number,
    shardCount: number,
  ) {
    this.self = roster.self;
    this.generation = roster.generation;
    const staying = roster.members.filter((member) => !member.leaving);
    this.hasHeirs = staying.length > 0;
    this.lmasters = homesOf(roster);
    this.leaving = !staying.some((member) => member.id === roster.self);
    for (const member of roster.members) {
      const step = greatestCommonDivisor(member.shards, shardCount);
      const row = new Array<Link | undefined>(member.shards).fill(undefined);
      for (let shard = shardIndex % step; shard < member.shards; shard += step) {
        const link = new Link(member.id, shard);
        row[shard] = link;
        this.links.push(link);
      }
      this.byNode[member.id] = row;
      this.sinceByNode.set(member.id, member.since);
    }
    this.loopback = this.to(this.self, shardIndex);
  }

  /** Whether flushing the links will make room in one. A congested link says by itself when it has some again. */
  get flushMakesRoom(): boolean {
    return this.links.some((link) => link.isBusy && !link.congested);
  }

  to(node: number, partition: number): Link {
    const row = this.byNode[node];
    const link = row?.[partition % row.length];
    expect(link !== undefined, 'a frame names a node that is not a member');
    return link;
  }

  lmasterOf(partition: number): number {
    return this.lmasters[partition];
  }

  toLmaster(partition: number): Link {
    return this.to(this.lmasterOf(partition), partition);
  }

  /** Whether every member speaks a protocol that has backups. */
  get hasBackups(): boolean {
    return this.roster.protocolMinor >= REPLICATION_MINOR;
  }

  /** A request that began before the generation's protocol was known waits for one that has its kind of record. */
  mayAskFor(key: Slice): boolean {
    return this.hasBackups || !isReplicated(key);
  }

  /** Of this node's seat. */
  get since(): number {
    return this.sinceByNode.get(this.self) ?? 0;
  }

  /** Whether the node has kept its records from that generation until this one. */
  hasStayedSince(node: number, generation: number): boolean {
    return (this.sinceByNode.get(node) ?? Infinity) <= generation;
  }
}
