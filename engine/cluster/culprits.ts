import type { Contact } from './contacts.js';
import type { View } from './view.js';

const BROKEN_RECOVERIES_MAX = 4;

/** Finds the node that keeps breaking recoveries. Both ends of a bad link complain, so it is the one most involved. */
export class Culprits {
  /** The node to ban. */
  verdict: string | undefined = undefined;
  private readonly strikes = new Map<string, number>();
  /** The pairs that complaints about the present generation have named. */
  private readonly pairs = new Map<string, [string, string]>();

  note(view: View, { name, beat }: Pick<Contact, 'name' | 'beat'>): void {
    for (const { generation, about } of beat.complaints) {
      if (generation !== view.generation || about === null) continue;
      this.pairs.set(JSON.stringify([name, about].sort()), [name, about]);
    }
  }

  /** A recovery has finished, which clears all who took part. */
  acquit(view: View): void {
    for (const node of view.nodes) if (node.seat !== null || node.ban !== null) this.strikes.delete(node.name);
    this.verdict = undefined;
  }

  /** A generation is over. If its recovery did not finish, someone gets a strike. */
  close(view: View, recovered: boolean, next: View): void {
    const named = [...this.pairs.values()].flat();
    this.pairs.clear();
    for (const node of next.nodes) if (node.ban !== null) this.strikes.delete(node.name);
    // Of two that are named equally often, the follower is blamed, or else the later one.
    const weight = (name: string): number =>
      named.filter((other) => other === name).length - (name === view.leader?.name ? 0.5 : 0);
    const suspects = recovered ? [] : view.nodes.map((node) => node.name).filter((name) => named.includes(name));
    const culprit = suspects.sort((a, b) => weight(a) - weight(b)).at(-1);
    if (culprit !== undefined) this.strikes.set(culprit, (this.strikes.get(culprit) ?? 0) + 1);
    this.verdict = [...this.strikes].find(([, strikes]) => strikes >= BROKEN_RECOVERIES_MAX)?.[0];
  }
}
