import type { RecordBackend } from './backend.js';
import { RecordDatabase } from './database.js';
import { MainzError } from './errors.js';
import { checkOptions, keyBytes, valueBytes } from './input.js';
import { changeBytes, TRANSACTION_BYTES_MAX } from './limits.js';
import { type Field, nameOf, Operation, packFields, unpackFields } from './operations.js';
import type { Bytes, PersistentDatabase, Transaction, WaitOptions } from './types.js';

const NOTHING = new Uint8Array();
const ATTEMPTS_MAX = 10;

/** Another commit came between a transaction's reads. The node says so with `CONDITION_FAILED`. */
function isConflict(error: unknown): boolean {
  return error instanceof MainzError && error.code === 'CONDITION_FAILED';
}

async function* pages(
  ask: (operation: number, key: Uint8Array) => Promise<Field[]>,
): AsyncGenerator<[Uint8Array, Uint8Array]> {
  for (let cursor: Field = NOTHING; cursor !== undefined;) {
    const [, next, entries] = await ask(Operation.persistentPage, cursor);
    const fields = unpackFields(entries) as Uint8Array[];
    for (let i = 0; i < fields.length; i += 2) yield [new Uint8Array(fields[i]), new Uint8Array(fields[i + 1])];
    cursor = next;
  }
}

/** Every read names the sequence that the first one saw, and so does the commit. That alone makes it serialisable. */
class OpenTransaction implements Transaction {
  hasConflict = false;
  isOver = false;
  readonly #changes = new Map<string, [key: Uint8Array, value: Field]>();
  #byteCount = 0;

  constructor(
    private readonly backend: RecordBackend,
    private readonly sequence: Uint8Array,
  ) {}

  async #ask(operation: number, key: Uint8Array, value = this.sequence): Promise<Field[]> {
    try {
      return unpackFields(await this.backend.perform(operation, key, value, {}));
    } catch (error) {
      this.hasConflict ||= isConflict(error);
      throw error;
    }
  }

  #checkOpen(): void {
    if (this.isOver) throw new MainzError('CLOSED', 'the transaction is over');
  }

  async fetch(key: Bytes): Promise<Uint8Array | undefined> {
    this.#checkOpen();
    const bytes = keyBytes(key);
    const [, value] = this.#changes.get(nameOf(bytes)) ?? (await this.#ask(Operation.persistentRead, bytes));
    return value && new Uint8Array(value);
  }

  async *traverse(): AsyncGenerator<[Uint8Array, Uint8Array]> {
    this.#checkOpen();
    const changes = new Map(this.#changes);
    for await (const entry of pages((operation, key) => this.#ask(operation, key)))
      if (!changes.has(nameOf(entry[0]))) yield entry;
    for (const [key, value] of changes.values()) if (value !== undefined) yield [key.slice(), value.slice()];
  }

  store(key: Bytes, value: Bytes | undefined): void {
    this.#checkOpen();
    const change: [Uint8Array, Field] = [
      new Uint8Array(keyBytes(key)),
      value === undefined ? value : new Uint8Array(valueBytes(value)),
    ];
    const sizeOf = (entry?: [Uint8Array, Field]): number => (entry ? changeBytes(...entry) : 0);
    const byteCount = this.#byteCount + sizeOf(change) - sizeOf(this.#changes.get(nameOf(change[0])));
    if (byteCount > TRANSACTION_BYTES_MAX) throw new MainzError('TOO_LARGE', "a transaction's changes may take 16 MiB");
    this.#byteCount = byteCount;
    this.#changes.set(nameOf(change[0]), change);
  }

  delete(key: Bytes): void {
    this.store(key, undefined);
  }

  async commit(): Promise<void> {
    if (this.#changes.size === 0) return;
    const changes = packFields([...this.#changes.values()].flat());
    await this.#ask(Operation.persistentCommit, NOTHING, packFields([this.sequence, changes]));
  }
}

/** Transactions take turns by a volatile lock, so a conflict needs a holder that was lost with its commit under way. */
const TRANSACTION_LOCKS = 'mainz:transactions';

export class ReplicatedDatabase implements PersistentDatabase {
  readonly #backend: RecordBackend;
  readonly #turns: RecordDatabase;

  private constructor(
    readonly name: string,
    backendOf: (name: string) => RecordBackend,
  ) {
    this.#backend = backendOf(name);
    this.#turns = new RecordDatabase(TRANSACTION_LOCKS, backendOf(TRANSACTION_LOCKS));
  }

  /** Resolves once this node's copy is up to date. */
  static async attach(name: string, backendOf: (name: string) => RecordBackend): Promise<ReplicatedDatabase> {
    const database = new ReplicatedDatabase(name, backendOf);
    await database.fetch('');
    return database;
  }

  async #ask(operation: number, key: Uint8Array, options?: WaitOptions): Promise<Field[]> {
    return unpackFields(await this.#backend.perform(operation, key, NOTHING, checkOptions(options)));
  }

  async fetch(key: Bytes, options?: WaitOptions): Promise<Uint8Array | undefined> {
    const [, value] = await this.#ask(Operation.persistentRead, keyBytes(key), options);
    return value && new Uint8Array(value);
  }

  traverse(options?: WaitOptions): AsyncGenerator<[Uint8Array, Uint8Array]> {
    return pages((operation, key) => this.#ask(operation, key, options));
  }

  async store(key: Bytes, value: Bytes, options?: WaitOptions): Promise<void> {
    const [keyCopy, valueCopy] = [new Uint8Array(keyBytes(key)), new Uint8Array(valueBytes(value))];
    return this.transaction((transaction) => transaction.store(keyCopy, valueCopy), options);
  }

  async delete(key: Bytes, options?: WaitOptions): Promise<void> {
    const keyCopy = new Uint8Array(keyBytes(key));
    return this.transaction((transaction) => transaction.delete(keyCopy), options);
  }

  async transaction<T>(body: (transaction: Transaction) => T | Promise<T>, options?: WaitOptions): Promise<T> {
    if (typeof body !== 'function') throw new MainzError('INVALID', "a transaction's body must be a function");
    const turn = await this.#turns.fetchLocked(this.name, options);
    try {
      for (let attempt = 1; ; attempt++) {
        const [sequence] = await this.#ask(Operation.persistentRead, NOTHING);
        const transaction = new OpenTransaction(this.#backend, sequence as Uint8Array);
        try {
          const result = await body(transaction);
          transaction.isOver = true;
          await transaction.commit();
          if (!transaction.hasConflict) return result;
        } catch (error) {
          if (!transaction.hasConflict) throw error;
        } finally {
          transaction.isOver = true;
        }
        if (turn.signal.aborted || attempt === ATTEMPTS_MAX) {
          throw new MainzError('LOCK_LOST', 'the transaction lost its turn to another, and changed nothing');
        }
      }
    } finally {
      await Promise.allSettled([turn.unlock()]);
    }
  }
}
