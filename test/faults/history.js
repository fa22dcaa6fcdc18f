/**
 * Checks the clients' history. Times are on the machine's one monotonic clock.
 *
 * A grant is { key, fence, node, askedMs, grantedMs, saw, storeMs, outcome }: it saw the value `saw`, and from
 * `storeMs` tried to store its own fence. The outcome is "ok", "refused", or missing if it is not known.
 * A loss is { node, atMs }: that node was killed or excluded, give or take `slackMs` for the news to spread.
 */
export function checkHistory(grants, losses, slackMs) {
  const problems = [];
  let fallbacks = 0;
  for (const key of new Set(grants.map((grant) => grant.key))) {
    const ordered = grants.filter((grant) => grant.key === key).sort((a, b) => (a.fence < b.fence ? -1 : 1));
    const complain = (grant, what) => problems.push(`${key}, fence ${grant.fence} on ${grant.node}: ${what}`);
    let firstLaterGrantMs = Infinity;
    for (const [i, grant] of [...ordered.entries()].reverse()) {
      if (grant.fence === ordered[i + 1]?.fence) complain(grant, 'the fence was granted twice');
      if (firstLaterGrantMs < grant.askedMs) complain(grant, 'the fence is below that of an earlier grant');
      if (grant.outcome === 'ok' && firstLaterGrantMs < grant.storeMs)
        complain(grant, 'it wrote after the next holder had the lock');
      firstLaterGrantMs = Math.min(firstLaterGrantMs, grant.grantedMs);
    }
    const possible = new Set([undefined]);
    let last;
    for (const grant of ordered) {
      const expected =
        last === undefined
          ? [undefined]
          : ({ ok: [String(last.fence)], refused: [last.saw] }[last.outcome] ?? [String(last.fence), last.saw]);
      if (!possible.has(grant.saw)) complain(grant, `it saw ${grant.saw}, which no earlier holder stored`);
      else if (!expected.includes(grant.saw)) {
        const isOwnerLost = ({ node, atMs }) =>
          node === last.node && atMs >= last.askedMs && atMs <= grant.grantedMs + slackMs;
        if (losses.some(isOwnerLost) && grant.fence >> 32n > last.fence >> 32n) fallbacks++;
        else complain(grant, `it saw ${grant.saw} in place of ${expected[0]}, though ${last.node} was not lost`);
      }
      if (grant.outcome !== 'refused') possible.add(String(grant.fence));
      last = grant;
    }
  }
  return { problems, fallbacks };
}
