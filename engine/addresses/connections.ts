import { CONNECTIONS_MAX } from '../../api/limits.js';
import type { NodeState } from '../cluster/node-state.js';
import type { AddressAgent } from './agent.js';
import type { ConnectionsMessage } from './messages.js';

/** A list is sent again after this long, since nothing confirms it. */
const REPEAT_MS = 20_000;
/** A new holder passes the old one's connections on for this long, in case it fails before it has tickled them. */
const INHERITED_MS = 5000;

interface Tracked {
  /** What the holder's kernel has. On another node, the holder's last list. */
  open: Set<string>;
  /** By command. They stay until they are removed in the same way, or the address moves. */
  added: Set<string>;
  inherited: string[];
  takenAtMs: number;
  sent: { text: string; generation: number; atMs: number } | undefined;
  hasChanged: boolean;
}

/** Clients' TCP connections to the public addresses. The holder tells the other nodes, one of which will be the next. */
export class Connections {
  private readonly byAddress = new Map<string, Tracked>();

  constructor(
    private readonly node: NodeState,
    private readonly agent: AddressAgent,
  ) {}

  of(address: string): string[] {
    const { open = [], added = [], inherited = [] } = this.byAddress.get(address) ?? {};
    return [...new Set([...open, ...added, ...inherited])].slice(0, CONNECTIONS_MAX);
  }

  private change(address: string): Tracked | undefined {
    if (!this.agent.configured.some((each) => each.address === address)) return undefined;
    const tracked = this.byAddress.get(address) ?? this.reset(address, [], []);
    tracked.hasChanged = true;
    return tracked;
  }

  private reset(address: string, open: string[], inherited: string[]): Tracked {
    const sets = { open: new Set(open), added: new Set<string>() };
    const tracked = { ...sets, inherited, takenAtMs: this.node.env.now(), sent: undefined, hasChanged: false };
    this.byAddress.set(address, tracked);
    return tracked;
  }

  receive({ address, connections }: ConnectionsMessage): void {
    if (this.agent.phaseOf(address) !== 'held' && this.change(address)) this.reset(address, connections, []);
  }

  /** This node now has the address. Returns the connections that its last holder had. */
  inherit(address: string): string[] {
    return this.reset(address, [], this.of(address)).inherited;
  }

  observe(address: string, connections: string[]): void {
    const tracked = this.change(address);
    if (tracked === undefined) return;
    tracked.open = new Set(connections);
    this.replicate(address, tracked);
  }

  add(address: string, connection: string, kind: 'open' | 'added'): void {
    const set = this.change(address)?.[kind];
    if (set !== undefined && set.size < CONNECTIONS_MAX) set.add(connection);
  }

  remove(address: string, connection: string): void {
    const tracked = this.change(address);
    for (const set of tracked === undefined ? [] : [tracked.open, tracked.added]) set.delete(connection);
  }

  tick(): void {
    const listed = new Set(this.agent.configured.map(({ address }) => address));
    for (const [address, tracked] of this.byAddress) {
      if (listed.has(address) || this.agent.phaseOf(address) !== null) this.replicate(address, tracked);
      else this.byAddress.delete(address);
    }
  }

  private replicate(address: string, tracked: Tracked): void {
    const { env, committed, self } = this.node;
    const [now, { generation }, phase] = [env.now(), committed, this.agent.phaseOf(address)];
    if (phase !== 'held' && phase !== 'releasing') return;
    if (phase === 'held' && tracked.inherited.length > 0 && now - tracked.takenAtMs > INHERITED_MS)
      Object.assign(tracked, { inherited: [], hasChanged: true });
    const isDue = tracked.sent?.generation !== generation || now - tracked.sent.atMs > REPEAT_MS;
    if (!isDue && !tracked.hasChanged) return;
    tracked.hasChanged = false;
    const connections = this.of(address);
    const text = connections.join();
    if (!isDue && text === tracked.sent?.text) return;
    tracked.sent = { text, generation, atMs: now };
    for (const { name, seat } of committed.nodes)
      if (seat !== null && name !== self.name) env.send(name, { kind: 'connections', address, connections });
  }
}
