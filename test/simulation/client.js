import { DATABASE, textOf } from './checker.js';

const encoder = new TextEncoder();
const bytesOf = (value) => (value === undefined ? undefined : encoder.encode(value));

/** An application's calls, each one passed by the checker. Keys and values are text. */
export class Client {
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
      unlock: async () => ((holder.isUnlocking = true), grant.unlock()),
    };
  }

  /** `undefined` deletes. */
  put(name, value, options = {}) {
    const model = this.checker.model(name);
    const action = () => this.session.put(DATABASE, model.bytes, bytesOf(value), options);
    return this.checker.write(this.application, model, value, undefined, action);
  }

  fetch(name, options = {}) {
    const model = this.checker.model(name);
    return this.checker.read(model, () => this.session.fetch(DATABASE, model.bytes, options));
  }
}
