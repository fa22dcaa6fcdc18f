/** A cluster lock that its holder can lose, and notice only within the stated delay. */
export class SimulatedLock {
  holder = undefined;
  generation = 0;

  constructor(sim, { delayMs, keepsGeneration }) {
    Object.assign(this, { sim, delayMs, keepsGeneration });
  }

  handleFor(run) {
    const { delayMs, keepsGeneration, sim } = this;
    const soon = (action) => run.coordinator.after(sim.random.delayMs(2), action);
    const handle = { description: 'in the simulator', delayMs, keepsGeneration, hold: undefined, run };
    handle.tryAcquire = () =>
      soon(() => {
        if (this.holder !== undefined || handle.hold !== undefined) return;
        sim.trace(run, 'takes the cluster lock');
        this.holder = handle;
        handle.hold = { sinceMs: run.now(), untilMs: Infinity, generation: keepsGeneration ? this.generation : 0 };
      });
    handle.record = (generation) => {
      const { hold } = handle;
      if (!keepsGeneration) {
        hold.generation = generation;
        return;
      }
      soon(() => {
        if (this.holder !== handle || handle.hold !== hold) return;
        hold.generation = Math.max(hold.generation, generation);
        this.generation = hold.generation;
      });
    };
    return handle;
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
