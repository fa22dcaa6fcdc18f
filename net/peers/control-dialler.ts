import type { Socket } from 'node:net';
import { MainzError, messageOf } from '../../api/errors.js';
import type { Message } from '../../engine/cluster/messages.js';
import { PROTOCOL } from '../../engine/cluster/view.js';
import { dial } from './dial.js';
import { encryptAsDialler } from './encryption.js';
import { type ControlSettings, type Hello, helloSchema, type Refusal, refusalSchema } from './hello.js';
import { readLines, writeLine } from './json-lines.js';
import { decodeWelcome, encodePreamble, WELCOME_BYTES } from './preamble.js';
import { readAtLeast } from './streams.js';

class Refused extends MainzError {
  constructor(
    code: 'INVALID' | 'UNAUTHORIZED',
    message: string,
    readonly fatal: Refusal['fatal'],
  ) {
    super(code, message);
  }
}

interface Outbound {
  plain: Socket;
  /** Set once the other end has said who it is. */
  open?: { socket: Socket; peer: Hello };
  /** When the link was made, or was last known to work. */
  workedAtMs: number;
}

export interface ControlDiallerHandlers {
  onLinked(peer: Hello): void;
  /** Called for each failed attempt. */
  onTrouble(address: string, error: NodeJS.ErrnoException): void;
  onFatal(error: MainzError): void;
}

/** The links on which this coordinator speaks to the others, by address. One is dialled when it is first needed. */
export class ControlDialler {
  private readonly links = new Map<string, Outbound>();
  private closed = false;

  constructor(
    private readonly settings: ControlSettings,
    private readonly handlers: ControlDiallerHandlers,
  ) {}

  /** Drops the message unless that node is known to be at the address. */
  send(address: string, name: string, message: Message): void {
    const open = this.reach(address);
    if (open?.peer.name === name) writeLine(open.socket, message);
  }

  /** Dials if there is no link, and returns the link if it is open. */
  reach(address: string): Outbound['open'] {
    const known = this.links.get(address);
    if (known !== undefined || this.closed) return known?.open;
    let plain: Socket;
    try {
      plain = dial(address, this.settings.localAddress);
    } catch (error) {
      return void this.handlers.onTrouble(address, error as Error);
    }
    const link: Outbound = { plain, workedAtMs: performance.now() };
    this.links.set(address, link);
    // The entry outlives the socket a little, which spaces the attempts.
    const forget = (): void => void (this.links.get(address) === link && this.links.delete(address));
    plain.once('close', () => ((link.open = undefined), setTimeout(forget, this.settings.leaseMs / 25).unref()));
    this.shakeHands(link).catch((error: Error) => {
      plain.destroy();
      const fatal = error instanceof Refused ? error.fatal : 'never';
      if (fatal === 'always' || (fatal === 'starting' && !this.settings.isEstablished())) {
        this.handlers.onFatal(
          new MainzError((error as Refused).code, `${address} refuses this node: ${error.message}`),
        );
      } else if (!this.closed) {
        this.handlers.onTrouble(address, error);
      }
    });
    return undefined;
  }

  private async shakeHands(link: Outbound): Promise<void> {
    const { peerKey, hello } = this.settings;
    const preamble = encodePreamble(peerKey !== undefined);
    link.plain.write(preamble);
    const welcome = decodeWelcome(await readAtLeast(link.plain, WELCOME_BYTES));
    if (welcome === undefined) throw new Error('it is not the peer port of a mainz node');
    const fatal = welcome.established ? 'starting' : 'never';
    if (welcome.major !== PROTOCOL.major) {
      throw new Refused('INVALID', `it speaks protocol ${welcome.major}, and this node ${PROTOCOL.major}`, fatal);
    }
    if (welcome.encrypted !== (peerKey !== undefined)) {
      throw new Refused(
        'UNAUTHORIZED',
        welcome.encrypted ? 'it needs a secret' : 'it has no secret, and this node has',
        fatal,
      );
    }
    let socket = link.plain;
    if (peerKey !== undefined) {
      socket = await encryptAsDialler(socket, peerKey, preamble).catch((error: NodeJS.ErrnoException) => {
        throw error.code?.startsWith('ERR_SSL') ? new Refused('UNAUTHORIZED', 'it has another secret', fatal) : error;
      });
    }
    writeLine(socket, hello);
    const answer = await new Promise((resolve, reject) => {
      readLines(socket, resolve);
      socket.once('close', () => (link.plain.destroy(), reject(new Error('the connection was closed'))));
    });
    const refusal = refusalSchema.safeParse(answer);
    if (refusal.success) throw new Refused('INVALID', refusal.data.refused, refusal.data.fatal);
    const peer = helloSchema.safeParse(answer);
    if (!peer.success) throw new Error(`its answer makes no sense: ${messageOf(peer.error)}`);
    if (link.plain.destroyed) return;
    link.open = { socket, peer: peer.data };
    link.workedAtMs = performance.now();
    this.handlers.onLinked(peer.data);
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
