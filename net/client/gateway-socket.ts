import type { Socket } from 'node:net';
import { MESSAGE_BYTES_MAX } from '../protocol/frames.js';
import { WebSocketConnection, type WebSocketRules } from '../protocol/websocket.js';

const RULES: WebSocketRules = {
  isMasked: false,
  messageBytesMax: MESSAGE_BYTES_MAX,
  // A proxy may split a message as it likes.
  framesMax: Infinity,
  goodbyeMsMax: 1000,
  queuedPongsMax: 64,
};

export interface GatewaySocketHandler {
  /** A whole message. The bytes are lent. */
  receive(message: Uint8Array): void;
  /** With the close frame's reason, or ''. It is called once, and never after `terminate`. */
  closed(reason: string): void;
}

/** A client's WebSocket to a gateway. */
export interface GatewaySocket {
  /** The subprotocol that the gateway chose. */
  readonly protocol: string;
  /** Nothing is delivered before this. */
  listen(handler: GatewaySocketHandler): void;
  /** The caller never changes these bytes. */
  send(fragment: Uint8Array): void;
  /** Does the closing handshake, for at most a second. */
  close(): Promise<void>;
  terminate(): void;
}

export class UpgradedSocket implements GatewaySocket {
  private readonly connection: WebSocketConnection;
  private isListening = false;
  private isTerminated = false;

  constructor(
    socket: Socket,
    firstBytes: Buffer,
    readonly protocol: string,
  ) {
    this.connection = new WebSocketConnection(socket, firstBytes, RULES);
  }

  listen(handler: GatewaySocketHandler): void {
    this.isListening = true;
    this.connection.listen({
      receive: (message) => handler.receive(message),
      closed: (reason) => {
        if (!this.isTerminated) handler.closed(reason);
      },
    });
  }

  send(fragment: Uint8Array): void {
    this.connection.send(fragment);
  }

  async close(): Promise<void> {
    const { socket } = this.connection;
    if (socket.destroyed) return;
    // The gateway's answer has to be read.
    if (!this.isListening) this.listen({ receive: () => undefined, closed: () => undefined });
    this.connection.close();
    await new Promise((resolve) => socket.once('close', resolve));
  }

  terminate(): void {
    this.isTerminated = true;
    this.connection.destroy();
  }
}
