const AWAKE = 0;
const ASLEEP = 1;

/**
 * Wakes a thread that has run out of work, and costs one load while it has not. The sleeper announces itself and only
 * then looks for work a last time; a sender publishes its work and only then looks for a sleeper. So one of the two
 * always sees the other.
 */
export class Doorbell {
  private readonly state: Int32Array;
  private waiting = false;

  constructor(readonly buffer = new SharedArrayBuffer(64)) {
    this.state = new Int32Array(buffer);
  }

  ring(): void {
    if (Atomics.load(this.state, 0) === ASLEEP && Atomics.exchange(this.state, 0, AWAKE) === ASLEEP) {
      Atomics.notify(this.state, 0);
    }
  }

  /** Calls `onRing` from the event loop at the next ring. Returns false instead if there is work already. */
  sleep(hasWork: () => boolean, onRing: () => void): boolean {
    Atomics.store(this.state, 0, ASLEEP);
    if (hasWork()) return false;
    if (this.waiting) return true;
    const wait = Atomics.waitAsync(this.state, 0, ASLEEP);
    if (!wait.async) return false;
    this.waiting = true;
    void wait.value.then(() => {
      this.waiting = false;
      onRing();
    });
    return true;
  }

  /** The thread is at work for another reason, and will call `sleep` again. Until then nobody need ring. */
  stayAwake(): void {
    Atomics.store(this.state, 0, AWAKE);
  }

  /** Blocks the thread until the next ring, unless there is work already. */
  block(hasWork: () => boolean, timeoutMs: number): void {
    Atomics.store(this.state, 0, ASLEEP);
    if (!hasWork()) Atomics.wait(this.state, 0, ASLEEP, timeoutMs);
  }
}
