import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { MainzError, messageOf } from '../../api/errors.js';
import type { Group, GroupChange, GroupMember } from '../../api/group-types.js';
import { DURATION_MS_MAX } from '../../api/limits.js';
import { textOf } from '../../api/operations.js';
import type { Connection } from '../../api/types.js';
import type { Version } from './kernel.js';

/** Of what the daemons tell each other. */
const DAEMON_PROTOCOL: Version = { major: 1, minor: 0 };
const AGREEMENT_ATTEMPTS_MAX = 20;
const AGREEMENT_PAUSE_MS = 100;
/**
 * A daemon that has lost its place gets this long to exit, and so to stop its kernel. That goes for one whose node is
 * down too: a node that is closed or banned surrenders its lease, and its daemon hears of that no sooner than the others.
 */
const EXIT_GRACE_MS = 1000;
/** A daemon that is only frozen must not count as gone, since its kernel goes on writing. */
const NO_LEASE = { leaseMs: DURATION_MS_MAX };

const versionSchema = z.object({ major: z.int(), minor: z.int() });
const cardSchema = z.object({
  cluster: z.string(),
  nodeNumber: z.int(),
  daemon: versionSchema,
  locking: versionSchema,
});
/** A daemon's data in the groups: who it is, and the versions that it runs. */
type Card = z.infer<typeof cardSchema>;

export interface ClusterLinkHandlers {
  nodeDown(uuid: string, nodeNumber: number): void;
  /** The daemon is out of a group that it has not left. */
  lost(why: string): void;
}

function cardOf({ data }: GroupMember): Card | undefined {
  try {
    return cardSchema.parse(JSON.parse(textOf(data)));
  } catch {
    return undefined;
  }
}

const termsOf = (card: Card | undefined): string => JSON.stringify([card?.cluster, card?.daemon, card?.locking]);

function adopt(what: string, running: Version, highest: Version): Version {
  if (running.major === highest.major && running.minor <= highest.minor) return running;
  const [theirs, ours] = [running, highest].map(({ major, minor }) => `${major}.${minor}`);
  throw new MainzError('INVALID', `the cluster runs ${what} ${theirs}, which this node, with ${ours}, cannot`);
}

/** The first daemon's highest versions become the cluster's. */
function cardBeside(elder: GroupMember | undefined, highest: Card): Card {
  if (elder === undefined) return highest;
  const running = cardOf(elder);
  if (running === undefined)
    throw new MainzError('INVALID', `the daemon on node ${elder.node} speaks another protocol`);
  if (running.cluster !== highest.cluster)
    throw new MainzError('INVALID', `the other daemons call the cluster ${JSON.stringify(running.cluster)}`);
  const daemon = adopt('daemon protocol', running.daemon, highest.daemon);
  return { ...highest, daemon, locking: adopt('locking protocol', running.locking, highest.locking) };
}

/** A control daemon's part in the cluster: the group of all daemons, and a group for each volume. */
export class ClusterLink {
  readonly leave: () => Promise<void>;

  private constructor(
    private readonly connection: Connection,
    daemons: Group,
    readonly card: Card,
    private readonly handlers: ClusterLinkHandlers,
  ) {
    this.leave = this.guard(daemons);
  }

  /** Two daemons that start at once may each think itself the first. The younger sees that, and tries again. */
  static async open(
    connection: Connection,
    self: Omit<Card, 'daemon'>,
    handlers: ClusterLinkHandlers,
  ): Promise<ClusterLink> {
    const name = 'ocfs2 daemons';
    let obstacle = '';
    for (let attempt = 0; attempt < AGREEMENT_ATTEMPTS_MAX; attempt++) {
      const [oldest] = await connection.groupMembers(name);
      const card = cardBeside(oldest, { ...self, daemon: DAEMON_PROTOCOL });
      const group = await connection.joinGroup(name, { data: JSON.stringify(card), ...NO_LEASE });
      const selfAt = group.members.findIndex(({ id }) => id === group.self.id);
      const elders = group.members.slice(0, selfAt).map(cardOf);
      if (elders.some((elder) => elder?.nodeNumber === card.nodeNumber))
        obstacle = `another daemon has the node number ${card.nodeNumber}`;
      else if (elders.some((elder) => termsOf(elder) !== termsOf(card))) obstacle = 'the daemons disagree on versions';
      else return new ClusterLink(connection, group, card, handlers);
      await group.leave();
      await sleep(AGREEMENT_PAUSE_MS * Math.random() * 2);
    }
    throw new MainzError('INVALID', obstacle);
  }

  /** Returns the way to leave the group, which alone does not count as its loss. */
  private guard(group: Group): () => Promise<void> {
    const { signal } = group;
    const lose = (reason: unknown): void => this.handlers.lost(messageOf(reason));
    const onAbort = (): void => lose(signal.reason);
    if (signal.aborted) onAbort();
    signal.addEventListener('abort', onAbort);
    return () => {
      signal.removeEventListener('abort', onAbort);
      return group.leave().catch(lose);
    };
  }

  readonly joinVolume = async (uuid: string): Promise<() => Promise<void>> => {
    /** By node number. */
    const inGrace = new Map<number, NodeJS.Timeout>();
    let hasLeft = false;
    const report = (nodeNumber: number): void => {
      clearTimeout(inGrace.get(nodeNumber));
      inGrace.delete(nodeNumber);
      this.handlers.nodeDown(uuid, nodeNumber);
    };
    const onChange = ({ kind, member }: GroupChange): void => {
      const nodeNumber = cardOf(member)?.nodeNumber;
      if (nodeNumber === undefined || hasLeft) return;
      // A node that is back must not be reported down after it has mounted again.
      if (inGrace.has(nodeNumber)) report(nodeNumber);
      else if (kind === 'failed' || kind === 'nodeDown')
        inGrace.set(nodeNumber, setTimeout(report, EXIT_GRACE_MS, nodeNumber));
    };
    const data = JSON.stringify(this.card);
    const group = await this.connection.joinGroup(`ocfs2 volume ${uuid}`, { data, onChange, ...NO_LEASE });
    const leave = this.guard(group);
    return async () => {
      await leave();
      // The last changes reach `onChange` after this, and a late notice could hit the next mount.
      hasLeft = true;
      for (const timer of inGrace.values()) clearTimeout(timer);
    };
  };
}
