import { appendFileSync, existsSync, readFileSync } from 'node:fs';

/** Less than this fits into the slack of a node's lease, and into that of a client's trust after a silence of 2 s. */
export const STALL_MS = 400;
const TICK_MS = 50;

/** The machine's one monotonic clock. */
export const nowMs = () => Number(process.hrtime.bigint()) / 1e6;

/** Notes each time that this process did not run for `STALL_MS`. The file outlives a kill. */
export function watchStalls(path, who) {
  let fromMs = nowMs();
  setInterval(() => {
    const toMs = nowMs();
    if (toMs - fromMs > TICK_MS + STALL_MS) appendFileSync(path, `${JSON.stringify({ who, fromMs, toMs })}\n`);
    fromMs = toMs;
  }, TICK_MS).unref();
}

export function readStalls(path) {
  const lines = existsSync(path) ? readFileSync(path, 'utf8').split('\n').slice(0, -1) : [];
  return lines.map((line) => JSON.parse(line));
}
