import { z } from 'zod';
import { MainzError, unknownOutcome } from '../../api/errors.js';
import { DURATION_MS_MAX } from '../../api/limits.js';
import { type Command, COMMANDS_PENDING_MAX } from './messages.js';
import type { NodeState } from './node-state.js';
import { findNode, hasHeirs, type ListedNode, type View } from './view.js';

const target = z.union([z.int(), z.string()]).optional();
const adminCommandSchema = z.discriminatedUnion('action', [
  z.strictObject({ action: z.literal('recover') }),
  z.strictObject({ action: z.enum(['enable', 'disable', 'stop', 'continue', 'unban', 'remove']), node: target }),
  z.strictObject({ action: z.literal('ban'), node: target, durationMs: z.number().min(1).max(DURATION_MS_MAX) }),
]);

export function parseCommand<T>(schema: z.ZodType<T>, input: unknown): T {
  const parsed = schema.safeParse(input);
  if (parsed.success) return parsed.data;
  const { path, message } = parsed.error.issues[0];
  throw new MainzError('INVALID', `not a command: ${[...path, message].join(': ')}`);
}

export function resolveNode({ newest: { nodes }, self }: NodeState, wanted: number | string = self.name): ListedNode {
  const node =
    nodes.find(({ name }) => name === wanted) ??
    nodes.find(({ id, address }) => String(id) === String(wanted) || address === wanted);
  if (node === undefined) throw new MainzError('INVALID', `the cluster has no node ${JSON.stringify(wanted)}`);
  return node;
}

interface PendingCommand {
  command: Command;
  givenAtMs: number;
  agreed: boolean;
  /** Its node has been seen to start a handover. */
  sawHandover: boolean;
  hasDropped: boolean;
  settle(error?: MainzError): void;
}

/** Administrators' commands. Each rides on this node's heartbeats until a committed view shows that it was carried out. */
export class Commands {
  private pending: PendingCommand[] = [];
  private count = 0;

  constructor(private readonly node: NodeState) {}

  get unagreed(): Command[] {
    return this.pending.filter(({ agreed }) => !agreed).map(({ command }) => command);
  }

  /** Throws if the command makes no sense. */
  add(input: unknown, settle: PendingCommand['settle']): void {
    const data = parseCommand(adminCommandSchema, input);
    if (this.pending.length >= COMMANDS_PENDING_MAX) throw new MainzError('BUSY', 'too many commands are under way');
    const node = resolveNode(this.node, data.action === 'recover' ? undefined : data.node);
    if (data.action === 'remove') this.checkRemoval(node);
    const id = `${this.node.self.incarnation} ${++this.count}`;
    const command = {
      id,
      action: data.action,
      node: node.name,
      durationMs: data.action === 'ban' ? data.durationMs : 0,
    };
    this.pending.push({
      command,
      givenAtMs: this.node.env.now(),
      agreed: false,
      sawHandover: false,
      hasDropped: false,
      settle,
    });
  }

  private checkRemoval(node: ListedNode): void {
    const { newest, contacts, lockArbiter } = this.node;
    const others = newest.nodes.filter((other) => other !== node && other.voter && !other.removed);
    const present = others.filter(({ name }) => contacts.reachable(name) !== undefined).length;
    if (lockArbiter === undefined ? present * 2 > others.length : present > 0) return;
    throw new MainzError('INVALID', `without ${node.name}, too few nodes would be up to go on`);
  }

  /** `recovered`: the committed view's recovery has finished. */
  review(recovered: boolean): void {
    if (this.pending.length > 0) this.pending = this.pending.filter((entry) => !this.settle(entry, recovered));
  }

  /** Returns whether the command has had its answer. */
  private settle(entry: PendingCommand, recovered: boolean): boolean {
    const { committed, env, timing, ownSeat } = this.node;
    const { command } = entry;
    const target = findNode(committed, command.node);
    entry.agreed ||= committed.commandIds.includes(command.id);
    entry.sawHandover ||= entry.agreed && takesSeatAway(command) && target?.seat?.leaving === true;
    if (entry.sawHandover && target?.seat === null) entry.hasDropped = !target.leftInOrder;
    if (entry.agreed && recovered && hasTakenEffect(command, committed)) {
      const loss = `"${command.action}" has taken effect, but the handover of ${command.node} failed and its records are dropped`;
      entry.settle(entry.hasDropped ? new MainzError('UNAVAILABLE', loss) : undefined);
      return true;
    }
    const waitedMs = env.now() - entry.givenAtMs;
    if (waitedMs < timing.unavailableAfterMs || (entry.agreed && this.node.quorate)) return false;
    if (ownSeat.serving && waitedMs < timing.recoveryTimeoutMs) return false;
    // Even one that is not agreed may have reached a leader on an earlier beat.
    const state = entry.agreed
      ? 'agreed on the command but could not finish it'
      : 'did not agree on the command in time';
    entry.settle(unknownOutcome('UNAVAILABLE', `the cluster ${state}`));
    return true;
  }
}

function takesSeatAway({ action }: Command): boolean {
  return action === 'stop' || action === 'ban' || action === 'remove';
}

function hasTakenEffect(command: Command, view: View): boolean {
  const node = findNode(view, command.node);
  if (command.action === 'remove') return node?.removed !== true;
  // The last active node keeps its seat and its records, but serves no more.
  return !takesSeatAway(command) || node?.seat?.leaving !== true || !hasHeirs(view);
}
