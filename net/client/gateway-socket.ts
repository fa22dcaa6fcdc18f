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
