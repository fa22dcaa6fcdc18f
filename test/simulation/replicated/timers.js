// The gateway and the sessions use the global clock and timers. While a simulation runs, those are its current thread's.
import { syncBuiltinESMExports } from 'node:module';
import timersPromises from 'node:timers/promises';

let running;

/** Runs `action` on the thread, and then the microtasks that it leaves. */
export function task(thread, action) {
  return () => {
    action();
    thread.sim.hasMicrotasks = true;
  };
}

export class Timer {
  isCancelled = false;

  constructor(thread, delayMs, action, repeats = false) {
    const fire = () => {
      if (this.isCancelled) return;
      if (repeats) thread.after(delayMs, fire);
      action();
      thread.sim.hasMicrotasks = true;
    };
    // It is never early on its own clock, which may be slow.
    thread.after(delayMs * 1.021, fire);
  }

  cancel = () => {
    this.isCancelled = true;
  };

  unref() {
    return this;
  }
}

function divert(object, name, simulated) {
  const real = object[name].bind(object);
  object[name] = (...details) => (running === undefined ? real(...details) : simulated(running.thread, ...details));
}

function timerOf(thread, action, delayMs, details, repeats) {
  return new Timer(thread, Math.max(1, delayMs ?? 0), () => action(...details), repeats);
}

divert(globalThis, 'setTimeout', (thread, action, delayMs, ...details) => timerOf(thread, action, delayMs, details));
divert(globalThis, 'setInterval', (thread, action, delayMs) => timerOf(thread, action, delayMs, [], true));
divert(globalThis, 'setImmediate', (thread, action, ...details) => new Timer(thread, 0, () => action(...details)));
divert(globalThis, 'clearTimeout', (_thread, timer) => timer?.cancel());
divert(globalThis, 'clearInterval', (_thread, timer) => timer?.cancel());
divert(timersPromises, 'setTimeout', (thread, delayMs) => new Promise((end) => new Timer(thread, delayMs, end)));
divert(performance, 'now', (thread) => thread.now());
syncBuiltinESMExports();

/** `run` must not wait for the real event loop. */
export async function onSimulatedTime(sim, run) {
  running = sim;
  try {
    return await run();
  } finally {
    running = undefined;
  }
}
