import type { RecordBackend } from './backend.js';
import { RecordDatabase } from './database.js';
import { MainzError } from './errors.js';
import { checkOptions, keyBytes, valueBytes } from './input.js';
import { type Field, NOTHING, Operation, unpackFields } from './operations.js';
import { OPENING_KEY, OpenTransaction, pages } from './transaction.js';
import { TURNS_DATABASE } from './turns.js';
import type { Bytes, LockedRecord, PersistentDatabase, Transaction, WaitOptions } from './types.js';

/** Transactions take turns, so a conflict needs a holder that was lost with its commit under way. */
const ATTEMPTS_MAX = 10;
/** An unlock waits for the node's lease, and the caller need not. */
const UNLOCK_WAIT_MS = 500;

/** Bounds a transaction's waits together. The time in its body is the caller's own, and does not count. */
class Allowance {
  private leftMs: number;

  constructor(private readonly options: WaitOptions) {
    // A timeout of 0 only means not to wait for the turn.
    this.leftMs = options.timeoutMs || Infinity;
  }

  readonly waitOptions = (): WaitOptions => {
    const { signal } = this.options;
    signal?.throwIfAborted();
    return { timeoutMs: this.leftMs === Infinity ? undefined : Math.max(1, Math.ceil(this.leftMs)), signal };
  };

  async spendOn<T>(wait: () => Promise<T>): Promise<T> {
    const startMs = performance.now();
    try {
      return await wait();
    } finally {
      this.leftMs -= performance.now() - startMs;
    }
  }

  untilAborted<T>(work: T | Promise<T>): T | Promise<T> {
    const { signal } = this.options;
    if (signal === undefined) return work;
    return new Promise((resolve, reject) => {
      const abort = (): void => reject(signal.reason);
      signal.addEventListener('abort', abort);
      void Promise.resolve(work)
        .then(resolve, reject)
        .finally(() => signal.removeEventListener('abort', abort));
      if (signal.aborted) abort();
    });
  }
}

function waitBriefly(unlocking: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, UNLOCK_WAIT_MS);
    const done = (): void => {
      clearTimeout(timer);
      resolve();
    };
    unlocking.then(done, done);
  });
}

export class TransactionalDatabase implements PersistentDatabase {
  readonly #backend: RecordBackend;
  readonly #turns: RecordDatabase;

  private constructor(
    readonly name: string,
    backendOf: (name: string) => RecordBackend,
  ) {
    this.#backend = backendOf(name);
    this.#turns = new RecordDatabase(TURNS_DATABASE, backendOf(TURNS_DATABASE));
  }

  /** Resolves once this node's copy is up to date. */
  static async attach(name: string, backendOf: (name: string) => RecordBackend): Promise<TransactionalDatabase> {
    const database = new TransactionalDatabase(name, backendOf);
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
    const allowance = new Allowance(checkOptions(options));
    for (let turnOptions = options; ; turnOptions = { ...options, ...allowance.waitOptions() }) {
      const turn = await allowance.spendOn(() => this.#turns.fetchLocked(this.name, turnOptions));
      try {
        const outcome = await this.#takeTurn(body, turn, allowance);
        if (outcome !== undefined) return outcome.result;
      } finally {
        await waitBriefly(turn.unlock());
      }
      // Without the turn, so that the other nodes go on.
      await allowance.spendOn(() => this.#ask(Operation.persistentRead, NOTHING, allowance.waitOptions()));
    }
  }

  /** Resolves with nothing, and has changed nothing, if the node is behind. */
  async #takeTurn<T>(
    body: (transaction: Transaction) => T | Promise<T>,
    turn: LockedRecord,
    allowance: Allowance,
  ): Promise<{ result: T } | undefined> {
    for (let attempt = 1; ; attempt++) {
      const sequence = await allowance.spendOn(() => this.#readSequence(allowance.waitOptions()));
      if (sequence === undefined) return undefined;
      const transaction = new OpenTransaction(this.#backend, sequence, allowance.waitOptions);
      try {
        const result = await allowance.untilAborted(body(transaction));
        transaction.isOver = true;
        await allowance.spendOn(() => transaction.commit());
        if (!transaction.hasConflict) return { result };
      } catch (error) {
        if (!transaction.hasConflict || (error instanceof MainzError && error.outcomeUnknown)) throw error;
      } finally {
        transaction.isOver = true;
      }
      if (turn.signal.aborted || attempt === ATTEMPTS_MAX)
        throw new MainzError('LOCK_LOST', 'the transaction lost its turn to another, and changed nothing');
    }
  }

  async #readSequence(options: WaitOptions): Promise<Field> {
    try {
      const [sequence] = await this.#ask(Operation.persistentRead, OPENING_KEY, options);
      return sequence;
    } catch (error) {
      if (error instanceof MainzError && error.code === 'BUSY') return undefined;
      throw error;
    }
  }
}
