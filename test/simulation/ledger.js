import assert from 'node:assert/strict';
import { Operation, packFields, textField, textOf, unpackFields } from '../../dist/api/operations.js';

const ID = [2, 2];
const NOTHING = new Uint8Array();

/** A persistent database in which each transaction adds its number to a list, under two keys at once. */
export class Ledger {
  /** The longest list that was read or acknowledged. Every later read must start with it. */
  #settled = '';
  #refused = new Set();
  #count = 0;

  #perform({ session }, operation, key, value) {
    return session.perform(ID, 'ledger', operation, key, value, {});
  }

  #settle(list) {
    assert.ok(
      list.startsWith(this.#settled) || this.#settled.startsWith(list),
      `the ledger has two histories: ${list} and ${this.#settled}`,
    );
    assert.ok(
      !list.split(' ').some((entry) => this.#refused.has(entry)),
      'a refused commit took effect (invariant B5)',
    );
    if (list.length > this.#settled.length) this.#settled = list;
  }

  async read(client) {
    const before = this.#settled;
    const [sequence, list] = unpackFields(
      await this.#perform(client, Operation.persistentRead, textField('a'), NOTHING),
    );
    assert.ok(
      textOf(list).startsWith(before),
      `an acknowledged commit is lost: "${textOf(list)}" lacks "${before}" (invariant C5)`,
    );
    this.#settle(textOf(list));
    const [, twin] = unpackFields(await this.#perform(client, Operation.persistentRead, textField('b'), sequence));
    assert.equal(textOf(twin), textOf(list), 'a commit is half applied (invariant C5)');
    return { sequence, list: textOf(list) };
  }

  async append(client) {
    const { sequence, list } = await this.read(client);
    const entry = String(++this.#count);
    const longer = `${list} ${entry}`;
    const changes = packFields(['a', longer, 'b', longer].map(textField));
    try {
      await this.#perform(client, Operation.persistentCommit, NOTHING, packFields([sequence, changes]));
    } catch (error) {
      if (!error.outcomeUnknown) this.#refused.add(entry);
      this.#settle(this.#settled);
      throw error;
    }
    this.#settle(longer);
  }
}
