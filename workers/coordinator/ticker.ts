/** A timer may fire this much before its time by the wall clock, and that must not count as the period before. */
const EARLY_MS = 2;

/**
 * Calls `tick` at multiples of a period on the wall clock. Nodes whose clocks agree then exchange all their beats in
 * one burst, and a thread that wakes with warm caches costs a fraction of one that wakes alone. Nothing else depends on
 * the wall clock: whatever it does, a tick follows within the period.
 */
export class Ticker {
  private timer: NodeJS.Timeout | undefined = undefined;
  private isStopped = false;

  /** `tick` is told how long it is until the next one. */
  constructor(
    private readonly periodMs: () => number,
    private readonly tick: (untilNextMs: number) => void,
  ) {
    setImmediate(this.fire);
  }

  private readonly fire = (): void => {
    if (this.isStopped) return;
    const periodMs = this.periodMs();
    const earlyMs = Math.min(EARLY_MS, periodMs / 4);
    const untilNextMs = Math.ceil(periodMs + earlyMs - ((Date.now() + earlyMs) % periodMs));
    this.timer = setTimeout(this.fire, untilNextMs);
    this.tick(untilNextMs);
  };

  stop(): void {
    this.isStopped = true;
    clearTimeout(this.timer);
  }
}
