import assert from 'node:assert/strict';
import { CallMode, Operation, packFields, Topic, unpackFields } from '../../dist/api/operations.js';
import { DATABASE, textOf } from './checker.js';

/** @type {Uint8Array} */
const NOTHING = new Uint8Array();
const encoder = new TextEncoder();
const bytesOf = (value) => (value === undefined ? undefined : encoder.encode(value));

/** An application's calls, each one passed by the checker. Keys and values are text. */
export class Client {
  listening = undefined;
  sentCount = 0;

  constructor(application) {
    this.application = application;
    this.session = application.session;
    this.checker = application.run.sim.checker;
  }

  async lock(name, options = {}) {
    const { application, checker } = this;
    const model = checker.model(name);
    const pending = this.session.lock(DATABASE, model.bytes, options);
    const grant = pending instanceof Promise ? await pending : pending;
    const holder = checker.onGrant(application, model, grant);
    const write = (value, unlock) => {
      holder.isUnlocking = unlock;
      return checker.write(application, model, value, holder, () => grant.write(bytesOf(value), unlock));
    };
    return {
      grant,
      value: textOf(grant.value),
      store: (value) => write(value, false),
      storeUnlock: (value) => write(value, true),
      unlock: async () => {
        holder.isUnlocking = true;
        return grant.unlock();
      },
    };
  }

  /** `undefined` deletes. */
  put(name, value, options = {}) {
    const model = this.checker.model(name);
    const action = () => this.session.put(DATABASE, model.bytes, bytesOf(value), options);
    return this.checker.write(this.application, model, value, undefined, action);
  }

  swap(name, value, options = {}) {
    const model = this.checker.model(name);
    const request = packFields([Uint8Array.of(CallMode.call), bytesOf('swap'), bytesOf(value)]);
    return this.checker.call(model, value, () =>
      this.session.perform(DATABASE, '', Operation.call, model.bytes, request, options),
    );
  }

  traverse() {
    return this.checker.traversal(async () => {
      const names = [];
      for (let cursor = NOTHING; cursor !== undefined;) {
        const [next, ...keys] = unpackFields(
          await this.session.perform(DATABASE, '', Operation.list, NOTHING, cursor, {}),
        );
        names.push(...keys.map(textOf));
        cursor = next;
      }
      return names;
    });
  }

  /** Sends the next number to all. Each listener checks that one sender's numbers only rise. */
  async broadcast() {
    const lastBySender = new Map();
    const notice = (_from, data) => {
      const [sender, number] = textOf(data).split(' ');
      assert.ok(Number(number) > (lastBySender.get(sender) ?? 0), 'a message came twice or out of order');
      lastBySender.set(sender, Number(number));
    };
    this.listening ??= this.session.subscribe(DATABASE, Topic.service, NOTHING, { notice, end: () => {} });
    await this.listening;
    this.sentCount++;
    const data = bytesOf(`${this.application.run.number}.${this.session.id} ${this.sentCount}`);
    await this.session.perform(DATABASE, '', Operation.send, NOTHING, packFields([undefined, data]), {});
  }

  fetch(name, options = {}) {
    const model = this.checker.model(name);
    return this.checker.read(model, () => this.session.fetch(DATABASE, model.bytes, options));
  }
}
