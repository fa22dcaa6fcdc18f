import { MainzError, unknownOutcome } from '../../api/errors.js';
import { packFields, unpackFields } from '../../api/operations.js';
import { GRANT_HEADER_BYTES, GrantFlag, HoldAt, HoldFlag } from '../../api/replication.js';
import { failureOf } from '../../engine/records/call-executor.js';
import { Waiter } from '../../engine/records/queue.js';
import { Hold } from '../../engine/records/replication/hold.js';
import { HoldOutcome, isHoldArgument } from '../../engine/records/replication/hold-writes.js';
import { errorOf, type Outcome, Proposal } from '../../engine/records/replication/proposal.js';
import { isReplicated } from '../../engine/store/key.js';
import { Slot } from '../../engine/store/layout.js';
import { type Frame, FRAME_VALUE_BYTES_MAX, NO_VALUE, type Slice } from '../../engine/wire/frame.js';
import { SessionAskFlag } from '../threads/session-frames.js';
import type { OpenRequest, ServedSession } from './served-session.js';

/** `replicationReady` says `INVALID`, as a node that does not know it would. */
const TOO_OLD = new MainzError('INVALID', 'replicated databases need every node to be up once, and upgraded');
export const NO_REPLICATION = new MainzError('UNAVAILABLE', TOO_OLD.message);
const GONE = new MainzError('LOCK_LOST', 'the lock was lost before this call arrived');
const GONE_AFTER_REPEAT = unknownOutcome('LOCK_LOST', 'the lock has ended, perhaps by this very call');
const EXCLUDED = new MainzError('UNAVAILABLE', 'this node was excluded before it could grant the lock');
const TOO_MANY = new MainzError('FULL', 'the shard has too many locks on replicated records');

/** A client's wait for a hold. With a function's request, it runs the function and leaves the store to the client. */
class HoldWaiter extends Waiter implements OpenRequest {
  private readonly id: number;
  private readonly hold: Hold;
  private readonly request: Uint8Array | undefined;
  private readonly isBlind: boolean;
  private stage: 'waiting' | 'proposed' | 'withdrawn' = 'waiting';

  constructor(
    private readonly server: ServedSession,
    { a: id, node: caller, flags, value: argument }: Frame,
  ) {
    const { words } = argument.memory;
    const holdFlags = words[argument.at + HoldAt.flags];
    super((flags & SessionAskFlag.impatient) !== 0, true, (holdFlags & HoldFlag.deletes) !== 0);
    this.id = id;
    this.hold = new Hold(words, argument.at, Math.max(1, words[argument.at + HoldAt.number]));
    this.request = (holdFlags & HoldFlag.payload) === 0 ? undefined : argument.view().slice(4 * HoldAt.words);
    this.isBlind = (holdFlags & (HoldFlag.blind | HoldFlag.deletes)) !== 0;
    this.proposes = this.request === undefined;
    this.outlet = server;
    this.session = server.sessionId;
    this.caller = caller;
  }

  serve(slot: number): void {
    const { server, hold, id } = this;
    const { context, replication } = server.shard;
    if (!replication.holds.hasRoomFor(hold.client)) return server.failWith(id, TOO_MANY);
    const answer = this.request === undefined ? this.grantOf(slot) : this.outcomeOf(slot, this.request);
    if (answer instanceof MainzError) return server.failWith(id, answer);
    if ((answer[8] & GrantFlag.unheld) !== 0) return server.succeed(id, answer);
    hold.viaNode = context.routes.self;
    hold.session = this.session;
    hold.caller = this.caller;
    this.stage = 'proposed';
    replication.propose(slot, new Proposal(undefined, hold, (outcome) => this.conclude(slot, answer, outcome)));
  }

  private conclude(slot: number, answer: Buffer, outcome: Outcome): void {
    const { server, id } = this;
    if (this.stage === 'withdrawn') {
      // No client has heard of this hold, so nobody need wait for it to run out.
      if (outcome === 'done') server.shard.replication.propose(slot, new Proposal(undefined, undefined, () => {}));
    } else if (outcome === 'done') server.succeed(id, answer);
    else server.failWith(id, outcome === 'full' ? errorOf(outcome) : EXCLUDED);
  }

  private grantOf(slot: number): Buffer {
    const value = this.server.shard.context.table.storedValue(slot);
    const hasValue = value.length !== NO_VALUE && !this.isBlind;
    return this.answerWith(slot, hasValue ? GrantFlag.hasValue : 0, hasValue ? value.view() : undefined);
  }

  private outcomeOf(slot: number, request: Uint8Array): Buffer | MainzError {
    const { reply, value, triggers } = this.server.shard.executor.evaluate(slot, packFields([request]));
    const failure = failureOf(reply);
    if (failure !== undefined) return failure;
    const fields = packFields([unpackFields(reply.fields)[0], value?.length === NO_VALUE ? undefined : value?.view()]);
    if (fields.length > FRAME_VALUE_BYTES_MAX - GRANT_HEADER_BYTES)
      return new MainzError('TOO_LARGE', "the function's result and its new value may take 16 MiB together");
    const effects = (value === undefined ? 0 : GrantFlag.stores) | (triggers ? GrantFlag.triggers : 0);
    return this.answerWith(slot, GrantFlag.called | (effects || GrantFlag.unheld), fields);
  }

  private answerWith(slot: number, flags: number, rest: Uint8Array | undefined): Buffer {
    const { index } = this.server.shard.context.table;
    const answer = Buffer.allocUnsafe(GRANT_HEADER_BYTES + (rest?.length ?? 0));
    answer.writeInt32LE(index[slot + Slot.rsnGeneration], 0);
    answer.writeInt32LE(index[slot + Slot.rsnCount], 4);
    answer.writeInt32LE(flags, 8);
    if (rest !== undefined) answer.set(rest, GRANT_HEADER_BYTES);
    return answer;
  }

  refuse(code: MainzError['code']): void {
    this.server.fail(this.id, code);
  }

  withdraw(): boolean {
    if (this.stage !== 'proposed') return this.server.shard.ownership.withdraw(this);
    this.stage = 'withdrawn';
    return true;
  }
}

/** The operations of replicated databases. Their content may come straight from a client. */
export class HoldOperations {
  constructor(private readonly server: ServedSession) {}

  private check(key: Slice, isSound: boolean): void {
    if (!isReplicated(key) || !isSound) throw new MainzError('INVALID', 'a malformed request for a hold');
  }

  lock(frame: Frame): OpenRequest {
    const { server } = this;
    this.check(frame.key, frame.value.length >= 4 * HoldAt.words);
    const waiter = new HoldWaiter(server, frame);
    server.shard.ownership.enqueue(server.key.load(frame.key), waiter);
    return waiter;
  }

  write(frame: Frame): OpenRequest {
    const { server } = this;
    const { a: id } = frame;
    this.check(frame.key, isHoldArgument(frame.value));
    const withdraw = server.shard.replication.holdWrites.start(frame.key, frame.value, (outcome) => {
      if (outcome === HoldOutcome.done) server.succeed(id, undefined);
      else if (outcome === HoldOutcome.full) server.failWith(id, errorOf('full'));
      else server.failWith(id, outcome === HoldOutcome.gone ? GONE : GONE_AFTER_REPEAT);
    });
    return {
      withdraw() {
        withdraw();
        return true;
      },
    };
  }

  ready({ a: id }: Frame): OpenRequest {
    const { server } = this;
    const { replication } = server.shard;
    const answer = (): void => (replication.isEnabled ? server.succeed(id, undefined) : server.failWith(id, TOO_OLD));
    return { withdraw: replication.whenGranting(answer) };
  }
}
