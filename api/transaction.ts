import type { RecordBackend } from './backend.js';
import { MainzError } from './errors.js';
import { keyBytes, valueBytes } from './input.js';
import { changeBytes, TRANSACTION_BYTES_MAX } from './limits.js';
import { type Field, nameOf, NOTHING, Operation, packFields, textField, textOf, unpackFields } from './operations.js';
import type { Bytes, Transaction, WaitOptions } from './types.js';

/**
 * What a transaction reads first, to learn the sequence. A node that is behind answers it with `BUSY`, where any other
 * read waits. To a node of protocol 1.0 it is a key like any other.
 */
export const OPENING_KEY = Buffer.from('\0mainz:opening\0');

export type Entry = [key: Uint8Array, value: Uint8Array];

/** Another commit came between a transaction's reads. The node says so with `CONDITION_FAILED`. */
function isConflict(error: unknown): boolean {
  return error instanceof MainzError && error.code === 'CONDITION_FAILED';
}

export async function* pages(ask: (operation: number, key: Uint8Array) => Promise<Field[]>): AsyncGenerator<Entry> {
  let firstRestoredAt: number | undefined;
  for (let cursor: Field = NOTHING; cursor !== undefined;) {
    const [, next, entries, restoredAt] = await ask(Operation.persistentPage, cursor);
    firstRestoredAt ??= Number(textOf(restoredAt));
    if (Number(textOf(restoredAt)) !== firstRestoredAt)
      throw new MainzError('CONDITION_FAILED', 'the database was restored during the traversal');
    const fields = unpackFields(entries) as Uint8Array[];
    for (let i = 0; i < fields.length; i += 2) yield [new Uint8Array(fields[i]), new Uint8Array(fields[i + 1])];
    cursor = next;
  }
}

/** Every read names the sequence that the first one saw, and so does the commit. That alone makes it serialisable. */
export class OpenTransaction implements Transaction {
  hasConflict = false;
  isOver = false;
  /** What the commit is, if it is the last step of a restore. */
  restoreStep: object | undefined = undefined;
  readonly #changes = new Map<string, [key: Uint8Array, value: Field]>();
  #byteCount = 0;

  constructor(
    private readonly backend: RecordBackend,
    private readonly sequence: Uint8Array,
    private readonly waitOptions: () => WaitOptions,
  ) {}

  async #ask(operation: number, key: Uint8Array, value = this.sequence): Promise<Field[]> {
    try {
      return unpackFields(await this.backend.perform(operation, key, value, this.waitOptions()));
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

  async *traverse(): AsyncGenerator<Entry> {
    const changes = [...this.#changes.values()];
    yield* this.untouched();
    for (const [key, value] of changes) if (value !== undefined) yield [key.slice(), value.slice()];
  }

  /** The records that this transaction had not changed when it asked for the first. */
  async *untouched(): AsyncGenerator<Entry> {
    this.#checkOpen();
    const changed = new Set(this.#changes.keys());
    for await (const entry of pages((operation, key) => this.#ask(operation, key)))
      if (!changed.has(nameOf(entry[0]))) yield entry;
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
    if (this.#changes.size > 0 || this.restoreStep !== undefined)
      await this.send([...this.#changes.values()].flat(), this.restoreStep);
  }

  async send(changes: Field[], restoreStep: object | undefined): Promise<void> {
    const fields = [this.sequence, packFields(changes)];
    if (restoreStep !== undefined) fields.push(textField(JSON.stringify(restoreStep)));
    await this.#ask(Operation.persistentCommit, NOTHING, packFields(fields));
  }
}
