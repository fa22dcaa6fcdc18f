import { MainzError } from '../../api/errors.js';
import { GROUP_NAME_BYTES_MAX, MEMBER_DATA_BYTES_MAX } from '../../api/group-protocol.js';
import { VALUE_BYTES_MAX } from '../../api/limits.js';
import { nameOf, Operation, textField, textOf } from '../../api/operations.js';
import type { LocalMember, LocalMembers } from '../../engine/groups/local-members.js';
import { DATABASE_ID_BYTES, type Frame } from '../../engine/wire/frame.js';
import type { OpenRequest, ServedSession } from './served-session.js';

/** The first shard's handling of one session's groups. A member is known by the tag of the lock that it hangs on. */
export class GroupOperations {
  private readonly byTag = new Map<number, LocalMember>();

  constructor(
    private readonly server: ServedSession,
    private readonly groups: LocalMembers,
  ) {}

  perform(frame: Frame): OpenRequest | undefined {
    const { a: id, b: operation, c: tag, key, value } = frame;
    const { server, groups } = this;
    const group = nameOf(key.view().subarray(DATABASE_ID_BYTES));
    if (group.length > GROUP_NAME_BYTES_MAX || value.length > MEMBER_DATA_BYTES_MAX)
      throw new MainzError('TOO_LARGE', "the group's name or the member's data is too long");
    if (operation === Operation.groupMembers) {
      const request = frame.clone();
      return { withdraw: groups.list(group, (members) => this.answer(request, members)) };
    }
    const local = this.byTag.get(tag);
    if (tag === 0 || (local === undefined) !== (operation === Operation.groupJoin))
      throw new MainzError('INVALID', 'each member needs a lock of its own');
    if (local === undefined) this.byTag.set(tag, groups.join(group, Buffer.from(value.view()).toString('base64')));
    else if (operation === Operation.groupLeave) groups.end(local, 'left');
    else return this.awaitChanges(frame.clone(), local, Number(textOf(value.view())));
    server.succeed(id, undefined);
    return undefined;
  }

  /** A small request can have an answer of megabytes, so it starts again later if the thread has much to read. */
  private answer(request: Frame, result: unknown): void {
    const { server } = this;
    if (!server.hasRoom) return server.postpone(request);
    const json = textField(JSON.stringify(result));
    if (json.length <= VALUE_BYTES_MAX) return server.succeed(request.a, json);
    server.failWith(request.a, new MainzError('TOO_LARGE', `a list of members may have ${VALUE_BYTES_MAX} bytes`));
  }

  private awaitChanges(request: Frame, local: LocalMember, receivedCount: number): OpenRequest {
    if (local.onNews !== undefined) throw new MainzError('INVALID', 'a member waits for its changes once at a time');
    const answer = (): void => {
      local.onNews = undefined;
      try {
        const changes = local.changesAfter(receivedCount);
        if (changes.length === 0) local.onNews = answer;
        else this.answer(request, changes);
      } catch (error) {
        if (!(error instanceof MainzError)) throw error;
        this.server.failWith(request.a, error);
      }
    };
    answer();
    return {
      withdraw: () => {
        if (local.onNews !== answer) return false;
        local.onNews = undefined;
        return true;
      },
    };
  }

  disown(tag: number): void {
    const local = this.byTag.get(tag);
    this.byTag.delete(tag);
    if (local !== undefined) this.groups.end(local, 'failed');
  }

  close(): void {
    for (const tag of [...this.byTag.keys()]) this.disown(tag);
  }
}
