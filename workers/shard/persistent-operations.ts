import { MainzError, unknownOutcome } from '../../api/errors.js';
import { KEY_BYTES_MAX, VALUE_BYTES_MAX } from '../../api/limits.js';
import { type Field, packFields, textField, textOf, unpackFields } from '../../api/operations.js';
import { OPENING_KEY } from '../../api/transaction.js';
import type { Replica } from '../../engine/persistent/replica.js';
import { type RestoreStep, restoreStepSchema } from '../../engine/persistent/schemas.js';
import { isLogged, type LoggedStore } from '../../engine/persistent/store.js';
import { DATABASE_ID_BYTES, type Frame } from '../../engine/wire/frame.js';
import type { OpenRequest, ServedSession } from './served-session.js';

/** A shard's handling of one session's calls on persistent databases. */
export class PersistentOperations {
  constructor(
    private readonly server: ServedSession,
    private readonly replica: Replica,
  ) {}

  /** The session puts the database's name in front of the value. */
  private accept(lent: Frame): { frame: Frame; name: string; argument: Field } {
    const { store } = this.replica;
    if (store !== undefined && !isLogged(store))
      throw new MainzError(
        'INVALID',
        "this node's persistent databases are Samba's, and only Samba's tools reach them",
      );
    const frame = lent.clone();
    const [name, argument] = unpackFields(frame.value.view());
    return { frame, name: textOf(name), argument };
  }

  commit(lent: Frame): OpenRequest {
    const { server } = this;
    const { name, argument } = this.accept(lent);
    const id = lent.a;
    const [sequence, changes, restore] = unpackFields(argument);
    let isAwaited = true;
    const settle = (error?: MainzError): void => {
      if (!isAwaited) return;
      isAwaited = false;
      if (error === undefined) server.succeed(id, undefined);
      else server.failWith(id, error);
    };
    const step = restore && checkedStep(restore);
    const withdraw = this.replica.commit(name, Number(textOf(sequence)), checkedChanges(changes), settle, step);
    return {
      withdraw: () => {
        if (!isAwaited) return false;
        isAwaited = false;
        if (withdraw()) return true;
        server.failWith(id, unknownOutcome('TIMEOUT', 'the commit was given up on its way to the disks'));
        return false;
      },
    };
  }

  read(lent: Frame): OpenRequest {
    return this.whenReadable(lent, (store, name, key) => [store.read(name, key)]);
  }

  page(lent: Frame): OpenRequest {
    return this.whenReadable(lent, (store, name, cursor, restoredAt) => {
      const { next, entries } = store.page(name, cursor);
      return [next, entries, textField(restoredAt)];
    });
  }

  /** Answers with the database's sequence, and then the fields that `lookUp` returns. */
  private whenReadable(
    lent: Frame,
    lookUp: (store: LoggedStore, name: string, key: Uint8Array, restoredAt: number) => Field[],
  ): OpenRequest {
    const { server, replica } = this;
    const { frame, name, argument: expected } = this.accept(lent);
    const id = frame.a;
    const key = frame.key.view().slice(DATABASE_ID_BYTES);
    const read = (refusal?: MainzError): void => {
      const store = replica.store as LoggedStore;
      const stamp = replica.stampOf(name);
      const sequence = textField(stamp.sequence);
      const isStale = Boolean(expected?.length) && textOf(expected) !== textOf(sequence);
      if (refusal !== undefined || isStale)
        return server.failWith(id, refusal ?? new MainzError('CONDITION_FAILED', 'another commit came first'));
      if (!server.hasRoom) return server.postpone(frame);
      server.succeed(id, packFields([sequence, ...lookUp(store, name, key, stamp.restoredAt ?? 0)]));
    };
    return { withdraw: replica.whenReadable(name, read, OPENING_KEY.equals(key)) };
  }
}

function checkedStep(json: Uint8Array): RestoreStep {
  try {
    return restoreStepSchema.parse(JSON.parse(textOf(json)));
  } catch {
    throw new MainzError('INVALID', 'a malformed step of a restore');
  }
}

/** A commit that no disk can take would stop every node, so it is checked before it goes anywhere. */
function checkedChanges(changes: Field): Uint8Array {
  const fields = unpackFields(changes);
  const isSound = (field: Field, i: number): boolean =>
    i % 2 === 0 ? field !== undefined && field.length <= KEY_BYTES_MAX : (field?.length ?? 0) <= VALUE_BYTES_MAX;
  if (changes === undefined || fields.length % 2 !== 0 || !fields.every(isSound))
    throw new MainzError('INVALID', 'a malformed commit');
  return changes;
}
