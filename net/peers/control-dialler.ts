import type { Socket } from 'node:net';
import { MainzError } from '../../api/errors.js';
import type { Message } from '../../engine/cluster/messages.js';
import { type Address, formatAddress, parseAddress, PEER_PORT } from '../address.js';
import { dial } from './dial.js';
import { type OpenLink, Refused, shakeHands, WrongSecret } from './handshake.js';
import type { ControlSettings, Hello } from './hello.js';
import { writeLine } from './json-lines.js';
import type { Names } from './names.js';

const ROUTES_MAX = 1024;

/** How an address is dialled. Its host may be a name with several IP addresses, which may change. */
interface Route extends Address {
  /** The IP address of the last attempt. */
  tried?: string;
  /** The last one at which the node of this address answered. */
  worked?: string;
  /** Whether the next attempt goes to the one after `tried`. */
  movesOn: boolean;
}

interface Outbound {
  plain: Socket;
  /** Set once the other end has said who it is. */
  open?: OpenLink;
  /** When the link was made, or was last known to work. */
  workedAtMs: number;
}

export interface ControlDiallerHandlers {
  onLinked(peer: Hello): void;
  /** Called for each failed attempt. A lookup is no attempt. */
  onTrouble(address: string, error: NodeJS.ErrnoException): void;
  onFatal(error: MainzError): void;
}

/** The links on which this coordinator speaks to the others, by address. One is dialled when it is first needed. */
export class ControlDialler {
  private readonly links = new Map<string, Outbound>();
  private readonly routes = new Map<string, Route>();
  private closed = false;

  constructor(
    private readonly settings: ControlSettings,
    private readonly names: Names,
    private readonly handlers: ControlDiallerHandlers,
  ) {}

  /** Drops the message unless that node is known to be at the address. */
  send(address: string, name: string, message: Message): void {
    const open = this.reach(address);
    if (open?.peer.name === name) writeLine(open.socket, message);
  }

  /** Dials if there is no link, and returns the link if it is open. It never waits for a name that it knows. */
  reach(address: string): OpenLink | undefined {
    const known = this.links.get(address);
    if (known !== undefined || this.closed) return known?.open;
    try {
      const route = this.routeTo(address);
      this.names.refresh(route.host, (ips) => this.follow(address, route, ips));
      const ips = this.names.known(route.host);
      if (ips.length === 0) return undefined;
      const at = ips.indexOf(route.tried ?? '');
      route.tried = ips[route.movesOn || at < 0 ? (at + 1) % ips.length : at];
      route.movesOn = true;
      this.attempt(address, route, 0);
    } catch (error) {
      this.handlers.onTrouble(address, error as Error);
    }
    return undefined;
  }

  /** The address with the IP address that its link uses, or last used, in the place of a name. */
  endpointOf(address: string): string {
    const route = this.routes.get(address);
    const host = route && (route.worked ?? this.names.known(route.host).at(0));
    return route === undefined || host === undefined ? address : formatAddress({ host, port: route.port });
  }

  private routeTo(address: string): Route {
    const route = this.routes.get(address) ?? { ...parseAddress(address, PEER_PORT, 'a peer'), movesOn: false };
    this.routes.delete(address);
    this.routes.set(address, route);
    if (this.routes.size > ROUTES_MAX) this.routes.delete(this.routes.keys().next().value as string);
    return route;
  }

  /** A lookup has answered. An attempt at an IP address that the name has left is not waited for. */
  private follow(address: string, route: Route, ips: readonly string[]): void {
    const link = this.links.get(address);
    if (link !== undefined && (link.open !== undefined || ips.includes(route.tried ?? ''))) return;
    this.links.delete(address);
    link?.plain.destroy();
    this.reach(address);
  }

  private attempt(address: string, route: Route, keyIndex: number): void {
    const { links, hello, leaseMs } = this.settings;
    const ip = route.tried as string;
    const plain = dial(formatAddress({ host: ip, port: route.port }), links.localAddress);
    const link: Outbound = { plain, workedAtMs: performance.now() };
    this.links.set(address, link);
    const isCurrent = (): boolean => !this.closed && this.links.get(address) === link;
    // The entry outlives the socket a little, which spaces the attempts.
    let pauseMs = leaseMs / 25;
    plain.once('close', () => {
      link.open = undefined;
      setTimeout(() => isCurrent() && this.links.delete(address), pauseMs).unref();
    });
    const onOpen = (open: OpenLink): void => {
      if (plain.destroyed) return;
      link.open = open;
      link.workedAtMs = performance.now();
      if (open.peer.address === address) {
        route.worked = ip;
        route.movesOn = false;
      } else {
        pauseMs = Math.min(leaseMs / 4, 1000);
      }
      this.handlers.onLinked(open.peer);
    };
    shakeHands(plain, links.peerKeys.at(keyIndex), { ...hello, dialled: address })
      .then(onOpen)
      .catch((error: Error) => {
        plain.destroy();
        if (!isCurrent()) return;
        // While the secret changes, the peer may know only the previous one.
        if (error instanceof WrongSecret && keyIndex + 1 < links.peerKeys.length)
          this.attempt(address, route, keyIndex + 1);
        else this.report(address, error);
      });
  }

  private report(address: string, error: Error): void {
    const isFatal =
      error instanceof Refused &&
      (error.fatal === 'always' || (error.fatal === 'starting' && !this.settings.isEstablished()));
    if (isFatal) this.handlers.onFatal(new MainzError(error.code, `${address} refuses this node: ${error.message}`));
    else this.handlers.onTrouble(address, error);
  }

  /** A node has restarted, so a link to its last run is of no use even if it looks open. */
  dropUnless(address: string, incarnation: string): void {
    const link = this.links.get(address);
    if (link?.open !== undefined && link.open.peer.incarnation !== incarnation) link.plain.destroy();
  }

  /** Ends links that have not worked for a lease. After a partition, a new one is quicker than TCP's next retry. */
  prune(works: (name: string) => boolean): void {
    const now = performance.now();
    for (const link of this.links.values()) {
      if (link.open !== undefined && works(link.open.peer.name)) link.workedAtMs = now;
      else if (now - link.workedAtMs > Math.max(this.settings.leaseMs, 500))
        link.plain.destroy(new Error('it does not answer'));
    }
  }

  close(): void {
    this.closed = true;
    for (const { plain } of this.links.values()) plain.destroy();
  }
}
