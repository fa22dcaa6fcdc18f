import { assert } from '../assert.js';
import type { Handover } from './handover.js';
import type { Message, Sender } from './messages.js';
import type { NodeState } from './node-state.js';
import { isFounding, seatOf, type View } from './view.js';

/** An answer that waits for the disk. */
interface DueAnswer {
  to: string;
  kind: 'promise' | 'accepted';
  generation: number;
  wasSentUnsaved: boolean;
}

/** Answers the two phases of a proposer. An answer counts towards a quorum only once it is on disk. */
export class Acceptor {
  private duePromise: DueAnswer | undefined = undefined;
  private dueConfirmation: DueAnswer | undefined = undefined;

  constructor(
    private readonly node: NodeState,
    private readonly handover: Handover,
    private readonly send: (name: string, message: Message) => void,
  ) {}

  onPrepare(from: Sender, generation: number): void {
    const { voter, settled, liveLeader, lockArbiter, newest } = this.node;
    // A node that has lost touch with a working leader must not depose it.
    const isLoyal = lockArbiter === undefined && liveLeader !== undefined && liveLeader !== from.name;
    if (!settled || isLoyal) return;
    if (generation > newest.generation && voter.promise(generation, from))
      this.duePromise = { to: from.name, kind: 'promise', generation, wasSentUnsaved: false };
    else this.send(from.name, { kind: 'outbid', generation: Math.max(voter.promised, newest.generation) });
  }

  /** Returns whether the view is new to this node, and accepted. */
  onAccept(from: Sender, view: View): boolean {
    const { voter, ownSeat, self, committed, newest, options, yielding } = this.node;
    if (yielding !== undefined || (!options.founding && isFounding(view))) return false;
    const seat = seatOf(view, self.name, self.incarnation);
    const isRepeat = view.generation === voter.accepted.generation;
    const isNewSeat = seat?.since === view.generation && !isRepeat;
    const isCurrent = voter.hasPromised(view.generation, from) && view.generation >= newest.generation;
    if (!isCurrent || (seat !== undefined && !isNewSeat && seat.since !== ownSeat.since)) {
      this.send(from.name, { kind: 'outbid', generation: Math.max(voter.promised, committed.generation) });
      return false;
    }
    this.dueConfirmation = { to: from.name, kind: 'accepted', generation: view.generation, wasSentUnsaved: false };
    if (isRepeat) return false;
    if (!view.vouched && !ownSeat.serving) ownSeat.loseLocks();
    voter.accept(view);
    if (isNewSeat) this.handover.takeSeat(view.generation);
    else if (seat === undefined) this.handover.dropSeat('it has been excluded');
    ownSeat.refresh(view);
    return true;
  }

  /** Sends whatever has become due. */
  answer(): void {
    const { voter, memory } = this.node;
    if (this.duePromise !== undefined)
      this.duePromise = this.sendIfDue(this.duePromise, voter.promised, memory.saved.promised);
    if (this.dueConfirmation !== undefined && voter.hasOutlastedOthers) {
      const { current, saved } = memory;
      this.dueConfirmation = this.sendIfDue(
        this.dueConfirmation,
        current.accepted.generation,
        saved.accepted.generation,
      );
    }
  }

  /** Returns the answer if it has yet to be sent as saved. */
  private sendIfDue(answer: DueAnswer, generationNow: number, generationSaved: number): DueAnswer | undefined {
    const { newest, ownSeat, voter } = this.node;
    const { to, kind, generation } = answer;
    if (generation !== generationNow) return undefined;
    const isSaved = generationSaved === generation;
    if (!isSaved && (answer.wasSentUnsaved || !this.mayAnswerUnsaved(to))) return answer;
    assert(
      kind === 'promise' || voter.hasOutlastedOthers,
      'C2: a view is confirmed only after the leases that it ends',
    );
    if (kind === 'accepted') this.send(to, { kind, generation, isSaved });
    else this.send(to, { kind, generation, isSaved, view: newest, since: ownSeat.since, blank: voter.blank });
    return isSaved ? undefined : { ...answer, wasSentUnsaved: true };
  }

  /** A member with a slow disk says that it is there, so that the others neither wait for it nor exclude it. */
  private mayAnswerUnsaved(proposer: string): boolean {
    const { contacts, memory, lockArbiter, vitals, env, timing } = this.node;
    // A proposer of protocol 1.0 would count the answer. A node's first view says which cluster its data belongs to.
    if ((contacts.reachable(proposer)?.beat.protocolMinor ?? 0) === 0 || memory.saved.accepted.generation === 0)
      return false;
    // Under a cluster lock there is no quorum, and a cold start rests on what each member remembers.
    if (lockArbiter !== undefined) return vitals.sickness?.part === 'disk';
    return env.now() - (memory.savingSinceMs ?? Infinity) >= 2 * timing.beatMs;
  }
}
