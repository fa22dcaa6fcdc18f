import { errorWithTraits, traitsOf } from '../../api/error-traits.js';
import { ERROR_CODES, type ErrorCode, MainzError, toPlainError } from '../../api/errors.js';
import { type Field, packFields, textField, textOf, unpackFields } from '../../api/operations.js';
import { isReplicated, type Key } from '../store/key.js';
import {
  DATABASE_ID_BYTES,
  EMPTY_SLICE,
  type Frame,
  FRAME_VALUE_BYTES_MAX,
  head,
  NO_SLICE,
  Slice,
} from '../wire/frame.js';
import type { ShardContext } from './context.js';
import type { Holder } from './function-types.js';
import { type FunctionTable, runFunction } from './functions.js';
import { expect, Flag, Peer } from '../wire/peer-frames.js';
import { Note } from './notes.js';
import type { Ownership } from './ownership.js';
import { type Outlet, Waiter } from './queue.js';
import { ResultsSent } from './result-flow.js';
import type { Link } from './routes.js';
import type { Seeking } from './seeking.js';

/** Of other nodes' calls that wait here for a lock. */
const WAITING_BYTES_MAX = 192 * 1024 * 1024;
const CALL_OVERHEAD_BYTES = 1024;
/** The call has not run. Its caller sees the reason for which it gave up instead, so one serves all. */
export const WITHDRAWN = new MainzError('TIMEOUT', 'the call was withdrawn');

export function callBytes(key: Slice, fieldsLength: number): number {
  return CALL_OVERHEAD_BYTES + key.length + fieldsLength;
}

function callName(node: number, shard: number, id: number): string {
  return `${node} ${shard} ${id}`;
}

/** `status` is 0, or 1 more than the index of an error code. `fields` are [result, entries], or [message]. */
export interface CallReply {
  status: number;
  /** Of the error. */
  traits: number;
  fields: Uint8Array;
  /** Running it a second time would not be the same. */
  hadEffect: boolean;
}

export function failedCall(error: unknown): CallReply {
  const { code, message } = toPlainError(error);
  return {
    status: 1 + ERROR_CODES.indexOf(code),
    traits: traitsOf(error),
    fields: packFields([textField(message)]),
    hadEffect: false,
  };
}

/** Undefined if the call succeeded. */
export function failureOf({ status, traits, fields }: CallReply): MainzError | undefined {
  if (status === 0) return undefined;
  return errorWithTraits(ERROR_CODES[status - 1] ?? 'UNAVAILABLE', textOf(unpackFields(fields)[0]), traits);
}

/** What a function can do to the record that it runs on. */
export interface CallEffects {
  /** Returns false, with nothing changed, if there is no room. */
  store(slot: number, value: Slice): boolean;
  trigger(slot: number): void;
}

/** Another node's call, which waits for the lock like a local caller but leaves with the record. */
class VisitingCall extends Waiter {
  /** Set while it is counted among those that wait. */
  name: string | undefined = undefined;

  constructor(
    private readonly executor: CallExecutor,
    readonly frame: Frame,
    outlet: Outlet,
  ) {
    super(false, false, false);
    this.isVisitor = true;
    this.outlet = outlet;
  }

  serve(slot: number): void {
    this.executor.endWait(this);
    this.executor.serveVisitor(slot, this.frame);
  }

  refuse(code: ErrorCode): void {
    this.executor.endWait(this);
    this.executor.reply(this.frame, failedCall(new MainzError(code, "the record's owner has no room")), 0);
  }

  override moveOn(slot: number): void {
    this.executor.endWait(this);
    this.executor.sendOn(slot, this.frame);
  }
}

/**
 * Runs record functions at the owner. A reply to a call that had an effect is kept until the caller confirms it, and
 * the record stays here until then. So if the caller has no reply after a recovery, the effect is nowhere
 * (invariant B5).
 */
export class CallExecutor {
  private readonly unconfirmed = new Map<
    string,
    { slot: number; node: number; shard: number; id: number; generation: number; reply: CallReply }
  >();
  private readonly waiting = new Map<string, VisitingCall>();
  private waitingBytes = 0;
  private readonly results = new Map<Link, ResultsSent>();

  constructor(
    private readonly context: ShardContext,
    private readonly ownership: Ownership,
    private readonly seeking: Seeking,
    private readonly effects: CallEffects,
    private readonly functions: FunctionTable,
    private readonly migrateAfterCalls: number,
    private readonly key: Key,
  ) {}

  /** Runs a call on a seized record. `call` is the fields [request, holder]. */
  run(slot: number, call: Field, callerNode: number, effects = this.effects): CallReply {
    const { table, routes } = this.context;
    const { index } = table;
    const run = index[slot + Note.callRun];
    index[slot + Note.callRun] =
      callerNode | (((run & 0xffff) === callerNode ? Math.min(0x7fff, (run >> 16) + 1) : 1) << 16);
    try {
      const [request, holderField] = unpackFields(call);
      const holder = holderField && (JSON.parse(textOf(holderField)) as Holder);
      const key = table.keyOf(slot).view().slice(DATABASE_ID_BYTES);
      const isSeated = (node: number, since: number): boolean => routes.hasStayedSince(node, since);
      const { value, result, trigger, entries } = runFunction(
        this.functions,
        request,
        key,
        table.storedValue(slot).toBytes(),
        { holder, isSeated },
      );
      const fields = packFields([result, entries]);
      if (fields.length > FRAME_VALUE_BYTES_MAX)
        throw new MainzError('TOO_LARGE', "the function's result is too large");
      if (value !== undefined && !effects.store(slot, value === null ? NO_SLICE : Slice.of(value))) {
        throw new MainzError('FULL', "the memory limit of the record's owner is reached");
      }
      if (trigger) effects.trigger(slot);
      return { status: 0, traits: 0, fields, hadEffect: value !== undefined };
    } catch (error) {
      if (!(error instanceof MainzError || error instanceof SyntaxError)) throw error;
      return failedCall(error);
    }
  }

  /** As `run`, but it changes nothing, and returns what the call would do. */
  evaluate(slot: number, call: Field): { reply: CallReply; value: Slice | undefined; triggers: boolean } {
    let value: Slice | undefined;
    let triggers = false;
    const reply = this.run(slot, call, this.context.routes.self, {
      store(_, next) {
        value = next;
        return true;
      },
      trigger() {
        triggers = true;
      },
    });
    return { reply, value, triggers };
  }

  onCall(frame: Frame, key: Key): void {
    const { seeking } = this;
    const { table } = this.context;
    expect(!isReplicated(key), 'a call on a replicated record');
    if (seeking.isForLmaster(frame)) {
      if (!seeking.direct(frame, key))
        this.linkTo(frame, key).write(head(Peer.callReply, Flag.missing), frame.a, 0, 0, EMPTY_SLICE, NO_SLICE);
      return;
    }
    const slot = table.find(key);
    if (slot === 0 || !table.isOwned(slot)) return seeking.follow(frame, key, slot);
    const link = this.linkTo(frame, key);
    const visitor = new VisitingCall(this, frame.clone(), this.resultsOn(link));
    this.ownership.enqueue(key, visitor);
    if (visitor.queue === undefined) return;
    visitor.name = callName(link.node, link.shard, frame.a);
    this.waiting.set(visitor.name, visitor);
    this.waitingBytes += callBytes(frame.key, frame.value.length);
    if (this.waitingBytes > WAITING_BYTES_MAX)
      this.turnAway(visitor, new MainzError('FULL', "too many calls wait at the record's owner; try again later"));
  }

  onWithdraw(frame: Frame, key: Key): void {
    const { seeking } = this;
    const { table } = this.context;
    if (seeking.isForLmaster(frame)) {
      seeking.direct(frame, key);
      return;
    }
    const slot = table.find(key);
    if (slot === 0 || !table.isOwned(slot)) return seeking.follow(frame, key, slot);
    const { node, shard } = this.linkTo(frame, key);
    const visitor = this.waiting.get(callName(node, shard, frame.a));
    if (visitor !== undefined) this.turnAway(visitor, WITHDRAWN);
  }

  private turnAway(visitor: VisitingCall, error: MainzError): void {
    this.endWait(visitor);
    if (this.ownership.withdraw(visitor)) this.reply(visitor.frame, failedCall(error), 0);
  }

  endWait(visitor: VisitingCall): void {
    const { name, frame } = visitor;
    if (name === undefined) return;
    visitor.name = undefined;
    this.waiting.delete(name);
    this.waitingBytes -= callBytes(frame.key, frame.value.length);
  }

  /** The queues drop their visitors. */
  forgetGeneration(): void {
    this.results.clear();
    this.waiting.clear();
    this.waitingBytes = 0;
  }

  serveVisitor(slot: number, frame: Frame): void {
    const { table, routes, queues } = this.context;
    const { node, a: id } = frame;
    const reply = this.run(slot, frame.value.view(), node);
    if (reply.hadEffect) {
      const { shard } = routes.to(node, table.partitionOf(slot));
      this.unconfirmed.set(callName(node, shard, id), { slot, node, shard, id, generation: routes.generation, reply });
      queues.open(slot).owner.pin();
    }
    const isDue = this.migrateAfterCalls > 0 && table.index[slot + Note.callRun] >> 16 >= this.migrateAfterCalls;
    this.reply(frame, reply, isDue ? Flag.takeRecord : 0);
  }

  reply(frame: Frame, reply: CallReply, flags: number): void {
    this.write(this.linkTo(frame, this.key.load(frame.key)), frame.a, reply, flags);
  }

  private write(link: Link, id: number, { status, traits, fields, hadEffect }: CallReply, flags: number): void {
    const isLong = this.resultsOn(link).add(id, fields.length);
    link.writeBytes(
      head(Peer.callReply, flags | (hadEffect || isLong ? Flag.confirm : 0)),
      id,
      status,
      traits,
      undefined,
      fields,
    );
  }

  private resultsOn(link: Link): ResultsSent {
    let results = this.results.get(link);
    if (results === undefined) {
      results = new ResultsSent(link);
      this.results.set(link, results);
    }
    return results;
  }

  private linkTo({ node }: Frame, key: Key): Link {
    return this.context.routes.to(node, key.partition);
  }

  sendOn(slot: number, frame: Frame): void {
    this.seeking.follow(frame, this.key.load(frame.key), slot);
  }

  onConfirmedBy(from: Link, id: number): void {
    this.results.get(from)?.confirm(id);
    this.onConfirmed(from.node, from.shard, id);
  }

  onConfirmed(node: number, shard: number, id: number): void {
    const entry = this.unconfirmed.get(callName(node, shard, id));
    if (entry === undefined) return;
    this.unconfirmed.delete(callName(node, shard, id));
    const queue = this.context.queues.open(entry.slot);
    queue.owner.unpin();
    this.ownership.advance(queue);
  }

  /** Repeats the replies ahead of this shard's report, so that callers have them before they ask again. */
  startGeneration(): void {
    const { table, routes } = this.context;
    for (const { slot, node, shard, id, generation, reply } of this.unconfirmed.values()) {
      if (routes.hasStayedSince(node, generation)) this.write(routes.to(node, table.partitionOf(slot)), id, reply, 0);
      else this.onConfirmed(node, shard, id);
    }
  }

  discard(): void {
    this.unconfirmed.clear();
  }
}
