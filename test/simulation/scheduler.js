/** A seeded source of numbers (mulberry32), with the choices that the simulator makes. */
export class Random {
  constructor(seed) {
    this.state = Math.imul(seed + 1, 0x9e3779b1);
  }

  next() {
    this.state = (this.state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(this.state ^ (this.state >>> 15), 1 | this.state);
    mixed = (mixed + Math.imul(mixed ^ (mixed >>> 7), 61 | mixed)) ^ mixed;
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  }

  between = (low, high) => low + this.next() * (high - low);
  below = (count) => Math.floor(this.next() * count);
  chance = (probability) => this.next() < probability;
  pick = (list) => list[this.below(list.length)];
  /** Mostly short, now and then fifty times as long. */
  delayMs = (typicalMs) => this.next() * typicalMs * (this.chance(0.03) ? 50 : 1);
}

/** Simulated time: a heap of events, in the order of their times and then of their making. */
export class Scheduler {
  nowMs = 0;
  #heap = [];
  #count = 0;

  at(timeMs, action) {
    const heap = this.#heap;
    const event = { timeMs: Math.max(timeMs, this.nowMs), order: this.#count++, action };
    let i = heap.length;
    for (; i > 0 && isBefore(event, heap[(i - 1) >> 1]); i = (i - 1) >> 1) heap[i] = heap[(i - 1) >> 1];
    heap[i] = event;
  }

  after(delayMs, action) {
    this.at(this.nowMs + delayMs, action);
  }

  /** Runs the next event, unless it is later than `limitMs`. */
  step(limitMs) {
    const heap = this.#heap;
    const first = heap[0];
    if (first === undefined || first.timeMs > limitMs) {
      this.nowMs = limitMs;
      return false;
    }
    const last = heap.pop();
    if (heap.length > 0) {
      let i = 0;
      for (let child = 1; child < heap.length; child = 2 * i + 1) {
        if (child + 1 < heap.length && isBefore(heap[child + 1], heap[child])) child++;
        if (!isBefore(heap[child], last)) break;
        heap[i] = heap[child];
        i = child;
      }
      heap[i] = last;
    }
    this.nowMs = first.timeMs;
    first.action();
    return true;
  }
}

function isBefore(a, b) {
  return a.timeMs < b.timeMs || (a.timeMs === b.timeMs && a.order < b.order);
}

/** A simulated thread. While it is paused its events wait, in order; once it is dead they are dropped. */
export class Thread {
  dead = false;
  #pausedUntilMs = 0;
  #pausedAtMs = 0;
  #held = [];
  #lastPostMs = 0;

  /** `now` is the clock of its machine. */
  constructor(sim, now = () => sim.scheduler.nowMs) {
    this.sim = sim;
    this.now = now;
  }

  get isPaused() {
    return this.#held.length > 0 || this.sim.scheduler.nowMs < this.#pausedUntilMs;
  }

  /** When its last pause ended, or will. */
  get resumesAtMs() {
    return this.#pausedUntilMs;
  }

  /** How long it has not run. */
  get pausedMs() {
    return this.isPaused ? this.sim.scheduler.nowMs - this.#pausedAtMs : 0;
  }

  after(delayMs, action) {
    this.sim.scheduler.after(delayMs, () => this.run(action));
  }

  run(action) {
    if (this.dead) return;
    if (this.isPaused) this.#held.push(action);
    else this.#enter(action);
  }

  #enter(action) {
    this.sim.thread = this;
    action();
  }

  /** As `postMessage`: a little later, and in order. */
  post(action) {
    const { scheduler, random } = this.sim;
    this.#lastPostMs = Math.max(this.#lastPostMs, scheduler.nowMs + random.delayMs(0.1));
    scheduler.at(this.#lastPostMs, () => this.run(action));
  }

  pause(durationMs) {
    const { scheduler } = this.sim;
    if (!this.isPaused) this.#pausedAtMs = scheduler.nowMs;
    this.#pausedUntilMs = Math.max(this.#pausedUntilMs, scheduler.nowMs + durationMs);
    const resume = () => {
      if (this.dead || scheduler.nowMs < this.#pausedUntilMs || this.#held.length === 0) return;
      this.#enter(this.#held.shift());
      scheduler.after(0, resume);
    };
    scheduler.at(this.#pausedUntilMs, resume);
  }
}
