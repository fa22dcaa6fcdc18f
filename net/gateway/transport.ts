import type { Certificate } from './certificate.js';

/** What the gateway needs of a web server. The built-in transport provides it, and so does uWebSockets.js. */

export interface HttpHead {
  method: string;
  /** Still percent-encoded. */
  path: string;
  query: string;
  /** By lower-case name. */
  headers: Readonly<Partial<Record<string, string>>>;
}

export interface HttpReply {
  status: number;
  headers: Record<string, string>;
  body: Uint8Array | string;
}

export interface HttpExchange {
  /** Does nothing once the client has gone. */
  reply(reply: HttpReply): void;
  /** To be called before the handler returns, if at all. Each chunk is lent. */
  readBody(onChunk: (chunk: Uint8Array, isLast: boolean) => void): void;
  /** Called if the client goes before the reply. */
  onAborted: (() => void) | undefined;
}

/** A request as the web server gives it. */
export interface HttpConnection extends Pick<HttpExchange, 'reply' | 'readBody'> {
  /** Called once the reply has left or the client has gone, which may be before `reply` returns. */
  onEnded: (() => void) | undefined;
  close(): void;
}

export interface ClientSocket {
  readonly remoteAddress: string;
  /** The bytes are lent. */
  send(message: Uint8Array): void;
  unsentBytes(): number;
  /** Says why, if the client still reads. `SocketHandler.closed` may be called before this returns. */
  close(code: number, reason: string): void;
}

export interface SocketHandler {
  /** The bytes are lent. */
  receive(message: Uint8Array, isBinary: boolean): void;
  /** The web server has queued a pong. */
  pinged(): void;
  closed(): void;
}

/** Takes the socket of a request that was allowed to become a WebSocket. */
export interface Admission {
  /** The subprotocol to answer with. */
  protocol: string;
  open(socket: ClientSocket): SocketHandler;
}

export interface Service {
  request(head: HttpHead, connection: HttpConnection): void;
  /** Returns a reply if the request may not become a WebSocket. */
  admit(head: HttpHead): Admission | HttpReply;
}

export interface Listener {
  /** Its name, for the log. */
  readonly transport: string;
  /** For the connections from now on. Throws if the last one stays in use. */
  setCertificate(certificate: Certificate): void;
  /** Closes connections without a request, as descriptors are short. Returns whether more of them will go soon. */
  closeIdle(pressure: number): boolean;
  /** Stops listening and drops every connection. */
  close(): Promise<void>;
}
