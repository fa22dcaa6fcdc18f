import { droppedResult, MainzError, unknownOutcome } from '../../api/errors.js';
import { KEPT_RESULT_BYTES_MAX, VALUE_BYTES_MAX } from '../../api/limits.js';
import {
  NOTHING,
  Operation,
  packFields,
  type ShardOperationName,
  textOf,
  Topic,
  unpackFields,
} from '../../api/operations.js';
import { Addressee } from '../../engine/messages/messenger.js';
import { type CallReply, failureOf } from '../../engine/records/call-executor.js';
import type { Account } from '../../engine/files/holder-entries.js';
import { DATABASE_ID_BYTES, type Frame, Slice } from '../../engine/wire/frame.js';
import type { NodeServices } from './node-services.js';
import { GroupOperations } from './group-operations.js';
import { HoldOperations } from './hold-operations.js';
import { PersistentOperations } from './persistent-operations.js';
import { SessionAskFlag } from '../threads/session-frames.js';
import type { OpenRequest, ServedSession } from './served-session.js';

const SUBSCRIPTIONS_MAX = 100_000;
/** Other nodes run the calls that they have whether or not this thread reads. Past this, long results are dropped. */
const RESULT_BACKLOG_BYTES_MAX = 128 * 1024 * 1024;

/**
 * Answers with `succeed` or `failWith`, or throws `MainzError`. If the answer comes later, it returns the means to
 * withdraw the request. The frame lasts only until it returns: a is the request's id, and c the holder's tag or 0.
 * Its key starts with the database's id.
 */
type Handler = (operations: Operations, frame: Frame) => OpenRequest | undefined;

const HANDLERS: Record<ShardOperationName, Handler> = {
  call: (operations, frame) => operations.call(frame),
  list: (operations, frame) => operations.list(frame),
  send: (operations, frame) => operations.send(frame),
  persistentRead: ({ persistent }, frame) => persistent.read(frame),
  persistentPage: ({ persistent }, frame) => persistent.page(frame),
  persistentCommit: ({ persistent }, frame) => persistent.commit(frame),
  groupJoin: ({ groups }, frame) => groups.perform(frame),
  groupLeave: ({ groups }, frame) => groups.perform(frame),
  groupChanges: ({ groups }, frame) => groups.perform(frame),
  groupMembers: ({ groups }, frame) => groups.perform(frame),
  holdLock: ({ holds }, frame) => holds.lock(frame),
  holdWrite: ({ holds }, frame) => holds.write(frame),
  replicationReady: ({ holds }, frame) => holds.ready(frame),
};

const HANDLERS_BY_NUMBER = new Map<number, Handler>(
  Object.entries(HANDLERS).map(([name, handler]) => [Operation[name as ShardOperationName], handler]),
);

/** A shard's handling of one session's operations and subscriptions. Their content may come straight from a client. */
export class Operations {
  readonly groups: GroupOperations;
  readonly holds: HoldOperations;
  readonly persistent: PersistentOperations;
  private readonly accounts = new Map<number, Account>();
  private readonly subscriptions = new Map<number, () => void>();

  constructor(
    readonly server: ServedSession,
    private readonly services: NodeServices,
  ) {
    this.groups = new GroupOperations(server, services.groups);
    this.holds = new HoldOperations(server);
    this.persistent = new PersistentOperations(server, services.replica);
  }

  /** Throws `MainzError` for a malformed request. Returns the request if it has not had its answer yet. */
  perform(frame: Frame): OpenRequest | undefined {
    const handler = HANDLERS_BY_NUMBER.get(frame.b);
    if (handler === undefined) throw new MainzError('INVALID', `there is no operation ${frame.b}`);
    return handler(this, frame);
  }

  call({ a: id, c: tag, key, value, flags }: Frame): OpenRequest {
    const { server } = this;
    const { calls, holderEntries } = server.shard;
    let isAwaited = true;
    const onReply = (reply: CallReply): void => {
      if (!isAwaited) return;
      isAwaited = false;
      const failure = failureOf(reply);
      if (failure !== undefined) return server.failWith(id, failure);
      const [result] = unpackFields(reply.fields);
      const isDropped =
        (result?.length ?? 0) > KEPT_RESULT_BYTES_MAX && server.writer.backlogBytes > RESULT_BACKLOG_BYTES_MAX;
      if (isDropped) server.failWith(id, droppedResult());
      else server.succeed(id, result);
    };
    if (tag !== 0 && !this.accounts.has(tag)) this.accounts.set(tag, holderEntries.open(tag));
    const account = this.accounts.get(tag);
    const impatient = (flags & SessionAskFlag.impatient) !== 0;
    const call = account
      ? holderEntries.call(account, key, value.view(), onReply, { outlet: server })
      : calls.start(key, packFields([value.view()]), onReply, { impatient, outlet: server });
    return {
      withdraw: (isPatient = false) => {
        if (!isAwaited) return false;
        const isWithdrawn = calls.withdraw(call);
        isAwaited = isPatient && !isWithdrawn;
        if (isWithdrawn) return true;
        if (!isPatient) server.failWith(id, unknownOutcome('TIMEOUT', "the call was on its way to the record's owner"));
        return false;
      },
    };
  }

  disown(tag: number): void {
    const account = this.accounts.get(tag);
    this.accounts.delete(tag);
    this.groups.disown(tag);
    if (account !== undefined) this.server.shard.holderEntries.close(account);
  }

  /** A cursor is the four words [place, generation, link, slot]. The lowest byte of the place is the shard. */
  list({ a: id, key, value }: Frame): OpenRequest | undefined {
    const { listing, identity, context } = this.server.shard;
    const origin = (): number => (context.routes.self << 16) | (identity.shardCount << 8);
    const [place, generation = 0, link = 0, slot = 0] =
      value.length === 16 ? value.memory.words.subarray(value.at, value.at + 4) : [];
    // A client has changed gateways. Another node divides the keys in another way, so the list starts again.
    if (place !== undefined && (place & ~0xff) !== origin()) {
      this.server.succeed(id, packFields([NOTHING]));
      return undefined;
    }
    const database = new Slice().set(key.memory, key.at, DATABASE_ID_BYTES);
    const withdraw = listing.ask(database, { generation, link, slot }, this.server, (next, keys) => {
      const shard = identity.shardIndex + (next === undefined ? 1 : 0);
      const cursor = Int32Array.of(origin() | shard, next?.generation ?? 0, next?.link ?? 0, next?.slot ?? 0);
      this.server.succeed(
        id,
        Buffer.concat([packFields([shard < identity.shardCount ? new Uint8Array(cursor.buffer) : undefined]), keys]),
      );
    });
    return { withdraw };
  }

  send({ a: id, key, value }: Frame): undefined {
    const { messenger } = this.services;
    const [to, data] = unpackFields(value.view());
    if (data === undefined || data.length > VALUE_BYTES_MAX) throw new MainzError('INVALID', 'a malformed message');
    if (messenger.members.length === 0) throw new MainzError('UNAVAILABLE', 'this node is not an active member');
    messenger.send(to === undefined ? messenger.members : [Number(textOf(to))], Addressee.service, key, Slice.of(data));
    this.server.succeed(id, undefined);
    return undefined;
  }

  subscribe({ a: id, b: topic, c: subscription, key }: Frame): OpenRequest | undefined {
    const { server } = this;
    if (this.subscriptions.size >= SUBSCRIPTIONS_MAX)
      throw new MainzError('FULL', `a thread may have ${SUBSCRIPTIONS_MAX} watches and listeners on a shard`);
    if (topic === Topic.service) {
      this.subscriptions.set(
        subscription,
        this.services.listen(key, (from, data) => server.notify(subscription, from, data)),
      );
      server.succeed(id, undefined);
      return undefined;
    }
    const watcher = {
      ready: () => server.succeed(id, undefined),
      notice: (bits: number) => server.notify(subscription, bits, undefined),
    };
    this.subscriptions.set(subscription, server.shard.watches.add(server.key.load(key), watcher));
    return {
      withdraw: () => {
        this.unsubscribe(subscription);
        return true;
      },
    };
  }

  unsubscribe(subscription: number): void {
    this.subscriptions.get(subscription)?.();
    this.subscriptions.delete(subscription);
  }

  close(): void {
    for (const subscription of [...this.subscriptions.keys()]) this.unsubscribe(subscription);
    for (const tag of [...this.accounts.keys()]) this.disown(tag);
    this.groups.close();
  }
}
