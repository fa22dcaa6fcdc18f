import type { Socket } from 'node:net';
import { NODES_MAX } from '../../api/limits.js';
import type { Message, Sender } from '../../engine/cluster/messages.js';
import { ControlMessages } from './control-messages.js';
import { encryptAsListener } from './encryption.js';
import { type ControlSettings, type Hello, helloSchema, type Refusal } from './hello.js';
import { readLines, writeLine } from './json-lines.js';
import { encodeWelcome } from './preamble.js';
import { Strangers } from './strangers.js';

/** The members, and as many that want to join. */
const LINKS_MAX = 2 * NODES_MAX;

interface Inbound {
  sender: Sender;
  socket: Socket;
  heardAtMs: number;
  /** Another run of the same node that asks to take its place. */
  rival?: { incarnation: string; sinceMs: number };
}

export interface ControlListenerHandlers {
  onHello(hello: Hello): void;
  onMessage(from: Sender, message: Message): void;
}

/** The links on which other coordinators speak to this one. It lets one run of each node speak at a time. */
export class ControlListener {
  private readonly inbound = new Map<string, Inbound>();
  private readonly strangers = new Strangers(NODES_MAX);

  constructor(
    private readonly settings: ControlSettings,
    private readonly handlers: ControlListenerHandlers,
  ) {}

  hears(name: string): boolean {
    return this.inbound.has(name);
  }

  accept(plain: Socket, preamble: Buffer): void {
    this.strangers.add(plain);
    const identified = (): void => this.strangers.forget(plain);
    const { peerKeys } = this.settings.links;
    plain.write(encodeWelcome(peerKeys.length > 0, this.settings.isEstablished()));
    if (peerKeys.length === 0) return this.listen(plain, identified);
    encryptAsListener(plain, peerKeys, preamble).then(
      (secure) => this.listen(secure, identified),
      () => plain.destroy(),
    );
  }

  private listen(socket: Socket, onIdentified: () => void): void {
    let link: Inbound | undefined;
    const messages = new ControlMessages();
    const onLine = (line: unknown): void => {
      if (link !== undefined) {
        link.heardAtMs = performance.now();
        return this.handlers.onMessage(link.sender, line as Message);
      }
      const hello = helloSchema.safeParse(line);
      if (!hello.success || socket.writableEnded) {
        socket.destroy();
        return;
      }
      const isProbe = hello.data.probe === true;
      const refusal = isProbe ? undefined : this.vet(hello.data);
      writeLine(socket, refusal ?? { ...this.settings.hello, serving: this.settings.isServing() });
      if (refusal !== undefined || isProbe || this.isDetour(hello.data)) {
        socket.end();
        return;
      }
      onIdentified();
      link = this.admit(socket, hello.data);
    };
    readLines(socket, onLine, (line) => (link === undefined ? JSON.parse(line) : messages.decode(line)));
  }

  /** A seed, or a name with a stale IP address, may lead here too. That must not displace a link that works. */
  private isDetour({ name, incarnation, dialled }: Hello): boolean {
    const { hello: own, leaseMs } = this.settings;
    const known = this.inbound.get(name);
    if (dialled === undefined || dialled === own.address || known?.sender.incarnation !== incarnation) return false;
    return performance.now() - known.heardAtMs < leaseMs / 2;
  }

  private admit(socket: Socket, hello: Hello): Inbound {
    const { name, incarnation } = hello;
    const link = { sender: { name, incarnation }, socket, heardAtMs: performance.now() };
    this.inbound.get(name)?.socket.destroy();
    this.inbound.set(name, link);
    socket.once('close', () => this.inbound.get(name) === link && this.inbound.delete(name));
    this.handlers.onHello(hello);
    return link;
  }

  private vet({ name, incarnation, cluster, arbiter }: Hello): Refusal | undefined {
    const { hello: own, leaseMs } = this.settings;
    const established = this.settings.isEstablished();
    const mismatch = (refused: string): Refusal => ({ refused, fatal: established ? 'starting' : 'never' });
    const twin = `another running node has the identity ${name}; give each node its own data directory, and a joining node its own name`;
    if (own.cluster === null) return { refused: 'it has not joined a cluster yet', fatal: 'never' };
    if (cluster !== null && cluster !== own.cluster) {
      return mismatch('it belongs to another cluster; founding nodes need the same list of peers');
    }
    if (arbiter !== own.arbiter) return mismatch(`it is arbitrated by ${own.arbiter}, and this node by ${arbiter}`);
    if (incarnation === own.incarnation) return { refused: 'it is this node itself', fatal: 'never' };
    if (name === own.name) return mismatch(twin);
    const known = this.inbound.get(name);
    if (known === undefined && this.inbound.size >= LINKS_MAX)
      return { refused: `it has links from ${LINKS_MAX} nodes already`, fatal: 'never' };
    const now = performance.now();
    if (known === undefined || known.sender.incarnation === incarnation || now - known.heardAtMs > leaseMs)
      return undefined;
    // The last run's link may only look open. If it goes on speaking, there are two.
    if (known.rival?.incarnation !== incarnation) known.rival = { incarnation, sinceMs: now };
    if (known.heardAtMs - known.rival.sinceMs > leaseMs / 4) return { refused: twin, fatal: 'always' };
    return { refused: 'it still has a link to the last run of this node', fatal: 'never' };
  }

  close(): void {
    this.strangers.close();
    for (const { socket } of this.inbound.values()) socket.destroy();
  }
}
