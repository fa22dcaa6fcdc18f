import { errorWithTraits, traitsOf } from '../../api/error-traits.js';
import { ERROR_CODES, type ErrorCode, MainzError, toPlainError } from '../../api/errors.js';
import { type Field, packFields, RecordNotice, textField, textOf, unpackFields } from '../../api/operations.js';
import type { Key } from '../store/key.js';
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
import { type FunctionTable, type Holder, runFunction } from './functions.js';
import { Flag, Peer } from './messages.js';
import { Note } from './notes.js';
import { Waiter } from './queue.js';
import type { RecordShard } from './record-shard.js';
import type { Link } from './routes.js';
import type { Seeking } from './seeking.js';

/** `status` is 0, or 1 more than the index of an error code. `fields` are [result, share], or [message]. */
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

/** Another node's call, which waits for the lock like a local caller but leaves with the record. */
class VisitingCall extends Waiter {
  constructor(
    private readonly executor: CallExecutor,
    private readonly frame: Frame,
  ) {
    super(false, false, false);
    this.isVisitor = true;
  }

  serve(slot: number): void {
    this.executor.serveVisitor(slot, this.frame);
  }

  refuse(code: ErrorCode): void {
    this.executor.reply(this.frame, failedCall(new MainzError(code, "the record's owner has no room")), 0);
  }

  override moveOn(slot: number): void {
    this.executor.sendOn(slot, this.frame);
  }
}

/**
 * Runs record functions at the owner. A reply to a call that had an effect is kept until the caller confirms it, and
 * the record stays here until then. So if the caller has no reply after a recovery, the effect is nowhere.
 */
export class CallExecutor {
  private readonly context: ShardContext;
  private readonly key: Key;
  private readonly unconfirmed = new Map<
    string,
    { slot: number; node: number; shard: number; id: number; generation: number; reply: CallReply }
  >();

  constructor(
    private readonly shard: RecordShard,
    private readonly seeking: Seeking,
    private readonly functions: FunctionTable,
    private readonly migrateAfterCalls: number,
  ) {
    this.context = shard.context;
    this.key = shard.newKey();
  }

  /** Runs a call on a seized record. `call` is the fields [request, holder]. */
  run(slot: number, call: Field, callerNode: number): CallReply {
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
      const { value, result, trigger, share } = runFunction(
        this.functions,
        request,
        key,
        table.storedValue(slot).toBytes(),
        { holder, isSeated },
      );
      const fields = packFields([result, share]);
      if (fields.length > FRAME_VALUE_BYTES_MAX)
        throw new MainzError('TOO_LARGE', "the function's result is too large");
      if (value !== undefined && !this.shard.store(slot, value === null ? NO_SLICE : Slice.of(value))) {
        throw new MainzError('FULL', "the memory limit of the record's owner is reached");
      }
      if (trigger) this.shard.watches.notify(slot, RecordNotice.triggered);
      return { status: 0, traits: 0, fields, hadEffect: value !== undefined };
    } catch (error) {
      if (!(error instanceof MainzError || error instanceof SyntaxError)) throw error;
      return failedCall(error);
    }
  }

  onCall(frame: Frame, key: Key): void {
    const { seeking } = this;
    const { table } = this.context;
    if (seeking.isForLmaster(frame)) {
      if (!seeking.direct(frame, key))
        this.linkTo(frame, key).write(head(Peer.callReply, Flag.missing), frame.a, 0, 0, EMPTY_SLICE, NO_SLICE);
      return;
    }
    const slot = table.find(key);
    if (slot === 0 || !table.isOwned(slot)) return seeking.follow(frame, key, slot);
    this.shard.ownership.enqueue(key, new VisitingCall(this, frame.clone()));
  }

  serveVisitor(slot: number, frame: Frame): void {
    const { table, routes, queues } = this.context;
    const { node, a: id } = frame;
    const reply = this.run(slot, frame.value.view(), node);
    if (reply.hadEffect) {
      const { shard } = routes.to(node, table.partitionOf(slot));
      this.unconfirmed.set(`${node} ${shard} ${id}`, { slot, node, shard, id, generation: routes.generation, reply });
      queues.open(slot).pins++;
    }
    const isDue = this.migrateAfterCalls > 0 && table.index[slot + Note.callRun] >> 16 >= this.migrateAfterCalls;
    this.reply(frame, reply, isDue ? Flag.takeRecord : 0);
  }

  reply(frame: Frame, reply: CallReply, flags: number): void {
    this.write(this.linkTo(frame, this.key.load(frame.key)), frame.a, reply, flags);
  }

  private write(link: Link, id: number, { status, traits, fields, hadEffect }: CallReply, flags: number): void {
    link.writeBytes(
      head(Peer.callReply, flags | (hadEffect ? Flag.confirm : 0)),
      id,
      status,
      traits,
      undefined,
      fields,
    );
  }

  private linkTo({ node }: Frame, key: Key): Link {
    return this.context.routes.to(node, key.partition);
  }

  sendOn(slot: number, frame: Frame): void {
    this.seeking.follow(frame, this.key.load(frame.key), slot);
  }

  onConfirmed(node: number, shard: number, id: number): void {
    const entry = this.unconfirmed.get(`${node} ${shard} ${id}`);
    if (entry === undefined) return;
    this.unconfirmed.delete(`${node} ${shard} ${id}`);
    const queue = this.context.queues.open(entry.slot);
    queue.pins--;
    this.shard.ownership.advance(queue);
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
