import { MainzError } from '../../api/errors.js';
import type { Beat, Message, Sender } from './messages.js';
import type { NodeState } from './node-state.js';
import { CALENDAR_GENERATION_MAX } from './view.js';

/** No honest node is further ahead than this, and following one that claims to be would use the generations up. */
const GENERATION_JUMP_MAX = 2 ** 22;

/** Keeps out messages that are well formed but cannot belong to this cluster's history. */
export class Gate {
  /** By name: the run that descends from another founding. */
  private readonly foreigners = new Map<string, string>();

  constructor(private readonly node: NodeState) {}

  admits(from: Sender, message: Message): boolean {
    if (message.kind === 'beat') return this.admitsBeat(from, message);
    if (this.foreigners.get(from.name) === from.incarnation) return false;
    if (message.kind === 'echo' || message.kind === 'note') return true;
    const { newest, lineage } = this.node;
    if (message.kind === 'commit' && lineage !== null && message.view.lineage !== lineage) return false;
    const generation = Math.max(
      'generation' in message ? message.generation : 0,
      'view' in message ? message.view.generation : 0,
    );
    return generation <= Math.max(newest.generation, CALENDAR_GENERATION_MAX) + GENERATION_JUMP_MAX;
  }

  private admitsBeat(from: Sender, beat: Beat): boolean {
    const { lineage, host, tenure, timing, contacts } = this.node;
    if (lineage === null || beat.lineage === null || beat.lineage === lineage)
      return (this.foreigners.delete(from.name), true);
    const trouble = `${from.name} belongs to a cluster that was founded separately with the same peers`;
    if (this.foreigners.get(from.name) !== from.incarnation) host.log('warn', `${trouble}; it is ignored`);
    this.foreigners.set(from.name, from.incarnation);
    contacts.forget(from.name);
    const mayGoOn = this.node.keeper === undefined ? this.node.reachesQuorum : this.node.quorate;
    if (beat.leading && !mayGoOn && host.now() - tenure.servedUntilMs > timing.patienceMs) {
      host.fail(new MainzError('INVALID', `${trouble}; to join that one, start this node without its old state`));
    }
    return false;
  }
}
