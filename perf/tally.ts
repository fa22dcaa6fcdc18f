import type { Runtime } from 'node:inspector';
import { formatColumns } from '../bench/report.js';
import { total } from '../bench/statistics.js';

const ROOT = new URL('../..', import.meta.url).href;

export const figure = (value: number): string =>
  (value >= 1000 ? Math.round(value) : Number(value.toPrecision(3))).toString();

export const shortPaths = (text: string): string => text.replaceAll(ROOT, '');

/** Amounts by kind of thread and by site. */
export class Tally {
  readonly #byKind = new Map<string, Map<string, number>>();

  add(kind: string, site: string, amount: number): void {
    const sites = this.#byKind.get(kind) ?? new Map<string, number>();
    this.#byKind.set(kind, sites);
    if (amount > 0) sites.set(site, (sites.get(site) ?? 0) + amount);
  }

  /** Adds a tree of V8's call frames. A function of the runtime or of a library is shown with its caller of ours. */
  addTree<Node extends { callFrame: Runtime.CallFrame }>(
    kind: string,
    root: Node,
    childrenOf: (node: Node) => Node[],
    amountOf: (node: Node) => number,
  ): void {
    const visit = (node: Node, caller: string | undefined): void => {
      const { functionName, url, lineNumber } = node.callFrame;
      const name = functionName || '(anonymous)';
      const isOurs = url.startsWith(ROOT) && !url.includes('/node_modules/');
      const site = isOurs ? `${name} ${shortPaths(url)}:${lineNumber + 1}` : caller ? `${name} in ${caller}` : name;
      this.add(kind, site, amountOf(node));
      for (const child of childrenOf(node)) visit(child, isOurs ? site : caller);
    };
    visit(root, undefined);
  }

  /** A section for each kind, the largest first, with its `top` sites. */
  format(top: number, heading: (sum: number) => string, cell: (amount: number, sum: number) => string): string {
    const kinds = [...this.#byKind].map(([kind, sites]) => ({ kind, sites, sum: total([...sites.values()]) }));
    const sections = kinds
      .sort((a, b) => b.sum - a.sum)
      .map(({ kind, sites, sum }) => {
        const largest = [...sites].sort((a, b) => b[1] - a[1]).slice(0, top);
        const lines = largest.map(([site, amount]) => [`  ${cell(amount, sum)}`, site]);
        return `${kind}: ${heading(sum)}\n${lines.length === 0 ? '' : formatColumns(lines)}`;
      });
    return sections.join('\n');
  }
}
