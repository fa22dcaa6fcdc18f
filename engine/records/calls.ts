import { type ErrorCode, MainzError, unknownOutcome } from '../../api/errors.js';
import { unpackFields } from '../../api/operations.js';
import type { Key } from '../store/key.js';
import type { Slice } from '../wire/frame.js';
import { EMPTY_SLICE, type Frame, head, MalformedFrameError, NO_SLICE } from '../wire/frame.js';
import { type CallReply, failedCall } from './call-executor.js';
import type { ShardContext } from './context.js';
import { Flag, Peer } from './messages.js';
import { Waiter } from './queue.js';
import type { RecordShard } from './record-shard.js';
import type { Link } from './routes.js';
import type { Seeking } from './seeking.js';

/** One call of a record function, on the caller's node. It is a waiter while it is to run here. */
export class Call extends Waiter {
  id = 0;
  /** `doubtful`: it was sent in an earlier generation, and may have run. */
  stage: 'unsent' | 'sent' | 'doubtful' | 'here' = 'unsent';
  /** The caller has given up. The reply is still awaited, since it may carry a share. */
  isAbandoned = false;

  constructor(
    private readonly calls: Calls,
    readonly key: Slice,
    readonly fields: Uint8Array,
    readonly onReply: (reply: CallReply) => void,
    impatient: boolean,
  ) {
    super(impatient, false, false);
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
  private readonly context: ShardContext;
  private readonly key: Key;
  private readonly open = new Map<number, Call>();
  private lastId = 0;

  constructor(
    private readonly shard: RecordShard,
    private readonly seeking: Seeking,
  ) {
    this.context = shard.context;
    this.key = shard.newKey();
  }

  /** `fields` are [request, holder]. An impatient call brings the record here, as only its queue can tell if it is busy. */
  start(key: Slice, fields: Uint8Array, onReply: Call['onReply'], impatient = false): Call {
    const call = new Call(this, key.clone(), fields, onReply, impatient);
    call.id = this.lastId = (this.lastId % 0x7fffffff) + 1;
    this.open.set(call.id, call);
    this.send(call);
    return call;
  }

  private send(call: Call): void {
    const { table, routes } = this.context;
    const key = this.key.load(call.key);
    const slot = table.find(key);
    if (call.impatient || (slot !== 0 && table.isOwned(slot))) return this.queueHere(call);
    call.stage = routes.toLmaster(key.partition).open ? 'sent' : 'unsent';
    if (call.stage === 'unsent') return;
    const [link, flags] = this.seeking.firstHop(key, slot);
    link.writeValue(head(Peer.call, flags, routes.self), call.id, 0, 0, key, call.fields, call.fields.length);
  }

  private queueHere(call: Call): void {
    call.stage = 'here';
    this.shard.ownership.enqueue(this.key.load(call.key), call);
  }

  runHere(call: Call, slot: number): void {
    this.finish(call, this.shard.executor.run(slot, call.fields, this.context.routes.self));
  }

  finish(call: Call, reply: CallReply): void {
    this.open.delete(call.id);
    call.onReply(reply);
  }

  /** Returns whether the call is known not to run. */
  withdraw(call: Call): boolean {
    call.isAbandoned = true;
    if (call.stage === 'here') this.shard.ownership.withdraw(call);
    return (call.stage === 'here' || call.stage === 'unsent') && this.open.delete(call.id);
  }

  onReply(frame: Frame, from: Link): void {
    const call = this.open.get(frame.a);
    if ((frame.flags & Flag.confirm) !== 0) from.write(head(Peer.callConfirmed), frame.a, 0, 0, EMPTY_SLICE, NO_SLICE);
    if (call === undefined || call.stage === 'here') return;
    if ((frame.flags & Flag.missing) !== 0)
      return call.isAbandoned ? void this.open.delete(call.id) : this.queueHere(call);
    const fields = frame.value.toBytes() ?? new Uint8Array();
    try {
      unpackFields(fields);
    } catch {
      throw new MalformedFrameError('a malformed reply to a call');
    }
    this.finish(call, { status: frame.b, traits: frame.c, fields, hadEffect: false });
    if ((frame.flags & Flag.takeRecord) !== 0) this.shard.ownership.onOffer(this.key.load(call.key));
  }

  forgetGeneration(): void {
    for (const call of this.open.values()) if (call.stage === 'sent') call.stage = 'doubtful';
  }

  /** Every survivor has repeated its replies, so a call without one has had no effect that is left. */
  onAllReported(): void {
    for (const call of this.open.values()) {
      if (call.stage !== 'doubtful') continue;
      call.stage = 'unsent';
      if (call.isAbandoned) this.open.delete(call.id);
    }
    this.resume();
  }

  resume(): void {
    for (const call of [...this.open.values()]) if (call.stage === 'unsent') this.send(call);
  }

  /** The replies to an excluded node are dropped, so it cannot find out. */
  discard(): void {
    const reply = failedCall(unknownOutcome('UNAVAILABLE', 'this node was excluded during the call'));
    for (const call of this.open.values()) if (call.stage === 'doubtful') this.finish(call, reply);
  }
}
