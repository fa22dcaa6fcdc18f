/** What the gateway needs of a web server. uWebSockets.js provides it, or else `node:http` with `ws`. */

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

export interface ClientSocket {
  /** The bytes are lent. */
  send(message: Uint8Array): void;
  unsentBytes(): number;
  /** Says why, if the client still reads. `SocketHandler.closed` may be called before this returns. */
  close(code: number, reason: string): void;
}

export interface SocketHandler {
  /** The bytes are lent. */
  receive(message: Uint8Array, isBinary: boolean): void;
  closed(): void;
}

export interface Service {
  request(head: HttpHead, exchange: HttpExchange): void;
  /** Returns the refusal, if the request may not become a WebSocket. */
  checkUpgrade(head: HttpHead): HttpReply | undefined;
  open(socket: ClientSocket): SocketHandler;
}

export interface Listener {
  /** Stops listening and drops every connection. */
  close(): Promise<void>;
}
