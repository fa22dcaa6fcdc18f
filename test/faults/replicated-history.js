/** A stall can cost a lock or a call for as long as a hold is trusted and then waited out. */
const AFTERMATH_MS = 10_000;

/**
 * Checks what the clients of a replicated database saw, and excuses nothing. All times are on one clock.
 *
 * A step is { key, who, askedMs, endedMs, saw, stored }: under one lock, it replaced `saw` by `stored`, which no other step
 * stores. Each key's last step is a read, which stores nothing. So each value must be seen exactly once.
 * A grant is { key, who, fence, grantedMs, endedMs, lastFence }. It ended when its holder began to unlock or was told.
 * A problem is { text, fromMs, toMs }, and its cause lies between those times.
 */
export function checkReplicated({ steps, grants }) {
  return [...byKey(steps).flatMap(checkSteps), ...byKey(grants).flatMap(checkGrants)];
}

function byKey(entries) {
  const groups = new Map(entries.map(({ key }) => [key, []]));
  for (const entry of entries) groups.get(entry.key).push(entry);
  return [...groups.values()];
}

function checkSteps(steps) {
  const problems = [];
  const stored = new Set([undefined, ...steps.map((step) => step.stored)]);
  const firstToSee = new Map();
  for (const step of steps) {
    const { key, who, saw, askedMs, endedMs } = step;
    const other = firstToSee.get(saw);
    if (!stored.has(saw))
      problems.push({ text: `${key}: ${who} saw ${saw}, which nobody stored`, fromMs: askedMs, toMs: endedMs });
    if (other === undefined) firstToSee.set(saw, step);
    else {
      const text = `${key}: ${other.who} and ${who} both saw ${saw}`;
      problems.push({ text, fromMs: Math.min(other.askedMs, askedMs), toMs: Math.max(other.endedMs, endedMs) });
    }
  }
  for (const { key, who, stored, askedMs, endedMs } of steps) {
    if (stored === undefined || firstToSee.has(stored)) continue;
    const toMs = steps.find((next) => next.askedMs > endedMs)?.endedMs ?? endedMs;
    problems.push({ text: `${key}: ${who} stored ${stored}, which nobody saw`, fromMs: askedMs, toMs });
  }
  return problems;
}

function checkGrants(grants) {
  const problems = [];
  let last;
  for (const grant of grants.toSorted((a, b) => a.grantedMs - b.grantedMs)) {
    const { key, who, fence, grantedMs } = grant;
    const complain = (what, rest) =>
      problems.push({ text: `${key}: ${who} ${what}`, fromMs: (last ?? grant).grantedMs, toMs: grantedMs, ...rest });
    if (grant.lastFence !== fence) complain(`had its fence change from ${fence} to ${grant.lastFence}`, ALWAYS);
    if (last !== undefined && fence <= last.fence) complain(`got the fence ${fence} after ${last.fence}`, ALWAYS);
    if (last !== undefined && last.endedMs > grantedMs)
      complain(`got the lock while ${last.who} trusted it`, { fromMs: grantedMs, onlyStallsOf: ['clients'] });
    last = grant;
  }
  return problems;
}

const ALWAYS = { onlyStallsOf: [] };

/**
 * The promises hold for one fault at a time, and a stall is a second one. Some hold whatever fails, or as long as the
 * clients run, and those problems list whose stalls count.
 */
export function isExplained({ fromMs, toMs, onlyStallsOf }, stalls) {
  return stalls.some(
    (stall) => (onlyStallsOf?.includes(stall.who) ?? true) && stall.fromMs < toMs && stall.toMs + AFTERMATH_MS > fromMs,
  );
}
