export interface Demand {
  /** The nodes that may get the address. */
  candidates: readonly number[];
  holder: number | undefined;
}

/**
 * The node for each address, or undefined where it has no candidate. The loads are as even as the candidates allow, and
 * of all such answers this one takes the fewest addresses from their holders.
 */
export function allocate(demands: readonly Demand[]): (number | undefined)[] {
  const loads = new Map(demands.flatMap(({ candidates }) => candidates.map((node) => [node, 0])));
  const loadOf = (node: number): number => loads.get(node) as number;
  const places = demands.map((): number | undefined => undefined);
  const put = (index: number, node: number): void => {
    const former = places[index];
    if (former !== undefined) loads.set(former, loadOf(former) - 1);
    places[index] = node;
    loads.set(node, loadOf(node) + 1);
  };
  demands.forEach(({ candidates, holder }, i) => {
    if (holder !== undefined && candidates.includes(holder)) put(i, holder);
  });
  demands.forEach(({ candidates }, i) => {
    if (places[i] !== undefined || candidates.length === 0) return;
    put(
      i,
      candidates.reduce((best, node) => (loadOf(node) < loadOf(best) ? node : best)),
    );
  });
  for (;;) {
    const chain = bestChain(demands, places, loads);
    if (chain.length === 0) return places;
    for (const { index, to } of chain) put(index, to);
  }
}

interface Shift {
  index: number;
  from: number;
  to: number;
}

/**
 * The shifts that pass one unit of load from node to node at the greatest gain, or none if nothing gains. This is a step
 * of minimum-cost flow, in which evenness outweighs any number of moves.
 */
function bestChain(
  demands: readonly Demand[],
  places: readonly (number | undefined)[],
  loads: ReadonlyMap<number, number>,
): Shift[] {
  const weight = demands.length + 1;
  const costs = new Map([...loads].map(([node, load]) => [node, -weight * load]));
  const costOf = (node: number): number => costs.get(node) as number;
  const arrivals = new Map<number, Shift>();
  for (let hasChanged = true; hasChanged;) {
    hasChanged = false;
    for (const [index, { candidates, holder }] of demands.entries()) {
      const from = places[index];
      if (from === undefined) continue;
      for (const to of candidates) {
        const cost = costOf(from) + Number(from === holder) - Number(to === holder);
        if (cost >= costOf(to)) continue;
        costs.set(to, cost);
        arrivals.set(to, { index, from, to });
        hasChanged = true;
      }
    }
  }
  let best: { last: Shift | undefined; cost: number } = { last: undefined, cost: 0 };
  for (const [node, load] of loads) {
    const cost = costOf(node) + weight * (load + 1);
    if (cost < best.cost) best = { last: arrivals.get(node), cost };
  }
  const chain: Shift[] = [];
  for (let shift = best.last; shift !== undefined; shift = arrivals.get(shift.from)) chain.push(shift);
  return chain;
}
