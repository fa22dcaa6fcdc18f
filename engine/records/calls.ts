import { type ErrorCode, MainzError, unknownOutcome } from '../../api/errors.js';
import { unpackFields } from '../../api/operations.js';
import { isReplicated, type Key } from '../store/key.js';
import type { Slice } from '../wire/frame.js';
import { type Frame, head, MalformedFrameError, NO_SLICE } from '../wire/frame.js';
import { callBytes, type CallExecutor, type CallReply, failedCall, WITHDRAWN } from './call-executor.js';
import type { ShardContext } from './context.js';
import { Flag, idAfter, Peer } from '../wire/peer-frames.js';
import type { Ownership } from './ownership.js';
import { type Outlet, Waiter } from './queue.js';
import { errorOf, Proposal } from './replication/proposal.js';
import type { Replication } from './replication/replication.js';
import { Confirmations } from './result-flow.js';
import type { Link } from './routes.js';
import type { Seeking } from './seeking.js';

/** Of calls that their callers have given up, and that other nodes may still have. Past this, no more are sent (invariant B4). */
const ABANDONED_BYTES_MAX = 32 * 1024 * 1024;
/** A withdrawal can overtake its call while the record moves, so it is repeated until the reply comes. */
const WITHDRAW_EVERY_MS = 250;
const NO_FIELDS = new Uint8Array();

export interface CallOptions {
  /** It brings the record here, as only its queue can tell if it is busy. */
  impatient?: boolean;
  deletes?: boolean;
  outlet?: Outlet;
}

/** One call of a record function, on the caller's node. It is a waiter while it is to run here. */
export class Call extends Waiter {
  id = 0;
  /** `doubtful`: it was sent in an earlier generation, and may have run. */
  stage: 'unsent' | 'sent' | 'doubtful' | 'here' | 'proposed' = 'unsent';
  /** What it costs the node that has it. */
  readonly bytes: number;

  constructor(
    private readonly calls: Calls,
    readonly key: Slice,
    public fields: Uint8Array,
    readonly onReply: (reply: CallReply) => void,
    { impatient = false, deletes = false, outlet }: CallOptions,
  ) {
    super(impatient, false, deletes);
    this.outlet = outlet;
    this.bytes = callBytes(key, fields.length);
  }

  serve(slot: number): void {
    this.calls.runHere(this, slot);
  }

  refuse(code: ErrorCode): void {
    const why = code === 'BUSY' ? 'the record is locked or waited for' : 'the memory limit is reached';
    this.calls.finish(this, failedCall(new MainzError(code, why)));
  }
}

/** Takes this node's calls to their records' owners, and sees to it that none runs twice. */
export class Calls {
  readonly confirmations: Confirmations;
  private readonly open = new Map<number, Call>();
  /** Their callers have given up. The replies are still awaited: one may carry a holder's entries, and each frees its bytes. */
  private readonly abandoned = new Set<Call>();
  private abandonedBytes = 0;
  private withdrawAtMs = 0;
  private lastId = 0;

  constructor(
    private readonly context: ShardContext,
    private readonly ownership: Ownership,
    private readonly seeking: Seeking,
    private readonly executor: Pick<CallExecutor, 'run' | 'evaluate'>,
    private readonly replication: Pick<Replication, 'propose'>,
    private readonly key: Key,
  ) {
    this.confirmations = new Confirmations(context);
  }

  /** `fields` are [request, holder]. */
  start(key: Slice, fields: Uint8Array, onReply: Call['onReply'], options: CallOptions): Call {
    const call = new Call(this, key.clone(), fields, onReply, options);
    this.lastId = idAfter(this.lastId);
    call.id = this.lastId;
    this.open.set(call.id, call);
    this.send(call);
    return call;
  }

  private send(call: Call): void {
    const { table, routes } = this.context;
    const key = this.key.load(call.key);
    const slot = table.find(key);
    // A backup could outlive an owner that ran the call, and then nobody would know whether to send it again.
    if (call.impatient || isReplicated(key) || (slot !== 0 && table.isOwned(slot))) return this.queueHere(call);
    const hasRoom = this.abandonedBytes <= ABANDONED_BYTES_MAX;
    if (!hasRoom && !this.canWithdraw) {
      const why = 'too many calls that have timed out still wait at other nodes; try again later';
      return this.finish(call, failedCall(new MainzError('FULL', why)));
    }
    call.stage = hasRoom && routes.toLmaster(key.partition).open ? 'sent' : 'unsent';
    if (call.stage === 'unsent') return;
    const [link, flags] = this.seeking.firstHop(key, slot);
    link.writeValue(head(Peer.call, flags, routes.self), call.id, 0, 0, key, call.fields, call.fields.length);
  }

  private queueHere(call: Call): void {
    call.stage = 'here';
    this.ownership.enqueue(this.key.load(call.key), call);
  }

  runHere(call: Call, slot: number): void {
    if (!isReplicated(call.key))
      return this.finish(call, this.executor.run(slot, call.fields, this.context.routes.self));
    const { reply, value, triggers } = this.executor.evaluate(slot, call.fields);
    if (value === undefined && !triggers) return this.finish(call, reply);
    call.stage = 'proposed';
    const proposal = new Proposal(value, undefined, (outcome) =>
      this.finish(call, outcome === 'done' ? reply : failedCall(errorOf(outcome))),
    );
    proposal.triggers = triggers;
    this.replication.propose(slot, proposal);
  }

  finish(call: Call, reply: CallReply): void {
    this.forget(call);
    call.onReply(reply);
  }

  private forget(call: Call): void {
    this.open.delete(call.id);
    if (this.abandonedBytes > 0 && this.abandoned.delete(call)) this.abandonedBytes -= call.bytes;
  }

  /** Returns whether the call is known not to run. If not, it still gets a reply: its own, or `WITHDRAWN`. */
  withdraw(call: Call): boolean {
    if (call.stage === 'here') this.ownership.withdraw(call);
    if (call.stage === 'here' || call.stage === 'unsent') return this.open.delete(call.id);
    if (call.stage === 'proposed' || this.abandoned.has(call)) return false;
    call.fields = NO_FIELDS;
    this.abandoned.add(call);
    this.abandonedBytes += call.bytes;
    this.withdrawAtOwner(call);
    if (this.abandoned.size === 1) this.planWithdrawals();
    return false;
  }

  private get canWithdraw(): boolean {
    return this.context.routes.roster.protocolMinor >= 1;
  }

  private withdrawAtOwner(call: Call, isRepeat = false): void {
    if (call.stage !== 'sent' || !this.canWithdraw) return;
    const { table, routes } = this.context;
    const key = this.key.load(call.key);
    const [link, flags] = this.seeking.firstHop(key, table.find(key));
    if (!isRepeat || !link.isBusy)
      link.write(head(Peer.withdrawCall, flags, routes.self), call.id, 0, 0, key, NO_SLICE);
  }

  private planWithdrawals(): void {
    this.withdrawAtMs = this.context.lease.now() + WITHDRAW_EVERY_MS;
    this.context.env.wakeAt(this.withdrawAtMs);
  }

  tick(): void {
    if (this.abandoned.size === 0 || !this.canWithdraw) return;
    if (this.context.lease.now() < this.withdrawAtMs) return this.context.env.wakeAt(this.withdrawAtMs);
    for (const call of this.abandoned) this.withdrawAtOwner(call, true);
    this.planWithdrawals();
  }

  onReply(frame: Frame, from: Link): void {
    const call = this.open.get(frame.a);
    if ((frame.flags & Flag.confirm) !== 0) this.confirmations.send(from, frame.a, frame.value.length, call?.outlet);
    if (call === undefined || call.stage === 'here' || call.stage === 'proposed') return;
    const wasFull = this.abandonedBytes > ABANDONED_BYTES_MAX;
    if ((frame.flags & Flag.missing) === 0) this.takeReply(call, frame);
    else if (this.abandoned.has(call)) this.finish(call, failedCall(WITHDRAWN));
    else this.queueHere(call);
    if (wasFull && this.abandonedBytes <= ABANDONED_BYTES_MAX) this.resume();
  }

  private takeReply(call: Call, frame: Frame): void {
    const fields = frame.value.toBytes() ?? new Uint8Array();
    try {
      unpackFields(fields);
    } catch {
      throw new MalformedFrameError('a malformed reply to a call');
    }
    this.finish(call, { status: frame.b, traits: frame.c, fields, hadEffect: false });
    if ((frame.flags & Flag.takeRecord) !== 0) this.ownership.onOffer(this.key.load(call.key));
  }

  forgetGeneration(): void {
    this.confirmations.forgetGeneration();
    for (const call of this.open.values()) if (call.stage === 'sent') call.stage = 'doubtful';
  }

  /** Every survivor has repeated its replies, so a call without one has had no effect that is left. */
  onAllReported(): void {
    for (const call of this.open.values()) {
      if (call.stage !== 'doubtful') continue;
      call.stage = 'unsent';
      if (this.abandoned.has(call)) this.finish(call, failedCall(WITHDRAWN));
    }
    this.resume();
  }

  resume(): void {
    for (const call of [...this.open.values()]) if (call.stage === 'unsent') this.send(call);
  }

  /** The replies to an excluded node are dropped, so it cannot find out, and says so (invariant B5). */
  discard(): void {
    const reply = failedCall(unknownOutcome('UNAVAILABLE', 'this node was excluded during the call'));
    for (const call of this.open.values()) if (call.stage === 'doubtful') this.finish(call, reply);
  }
}
