/** @import { ClusterLock, LockHold } from '../../dist/engine/cluster/environment.js' */

/**
 * The lock as one run of a node sees it.
 * @implements {ClusterLock}
 */
class LockHandle {
  description = 'in the simulator';
  /** @type {LockHold | undefined} */
  hold = undefined;

  /** @param {SimulatedLock} lock */
  constructor(lock, run) {
    this.lock = lock;
    this.run = run;
    this.delayMs = lock.delayMs;
    this.keepsGeneration = lock.keepsGeneration;
  }

  #soon(action) {
    this.run.coordinator.after(this.lock.sim.random.delayMs(2), action);
  }

  tryAcquire() {
    const { lock, run } = this;
    this.#soon(() => {
      if (lock.holder !== undefined || this.hold !== undefined) return;
      lock.sim.trace(run, 'takes the cluster lock');
      lock.holder = this;
      this.hold = { sinceMs: run.now(), untilMs: Infinity, generation: lock.keepsGeneration ? lock.generation : 0 };
    });
  }

  /** @param {number} generation */
  record(generation) {
    const { lock, hold } = this;
    if (!lock.keepsGeneration) {
      hold.generation = generation;
      return;
    }
    this.#soon(() => {
      if (lock.holder !== this || this.hold !== hold) return;
      hold.generation = Math.max(hold.generation, generation);
      lock.generation = hold.generation;
    });
  }
}

/** A cluster lock that its holder can lose, and notice only within the stated delay. */
export class SimulatedLock {
  holder = undefined;
  generation = 0;

  constructor(sim, { delayMs, keepsGeneration }) {
    this.sim = sim;
    this.delayMs = delayMs;
    this.keepsGeneration = keepsGeneration;
  }

  handleFor(run) {
    return new LockHandle(this, run);
  }

  /** Whether the node that leads really holds the lock. */
  get isSound() {
    return this.holder?.run.membership.node.leading === true;
  }

  release(run) {
    if (this.holder?.run === run) this.holder = undefined;
  }

  takeAway() {
    const { holder, sim } = this;
    this.holder = undefined;
    holder?.run.coordinator.after(sim.random.between(0, this.delayMs), () => {
      holder.hold = undefined;
    });
  }
}
