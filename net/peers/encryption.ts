import { createHmac, scryptSync } from 'node:crypto';
import type { Socket } from 'node:net';
import { connect, createServer, type TLSSocket } from 'node:tls';

// TLS 1.3 with a pre-shared key authenticates both ends and needs no certificates.
const TLS_OPTIONS = { minVersion: 'TLSv1.3', ciphers: 'TLS_AES_128_GCM_SHA256' } as const;

/** Slow on purpose: a recorded handshake lets an eavesdropper test guesses at the secret. */
export function derivePeerKey(secret: string): Uint8Array {
  return new Uint8Array(scryptSync(secret, 'mainz peer links', 32));
}

/** The preamble travels in the clear, so it goes into the key: a changed one fails the handshake. */
function keyFor(peerKey: Uint8Array, preamble: Uint8Array): Buffer {
  return createHmac('sha256', peerKey).update(preamble).digest();
}

/** Node.js reports a record that was tampered with, but leaves the connection open. */
function closeOnError(secure: TLSSocket): TLSSocket {
  return secure.on('error', (error: Error) => secure.destroy(error));
}

export function encryptAsDialler(socket: Socket, peerKey: Uint8Array, preamble: Uint8Array): Promise<TLSSocket> {
  return new Promise((resolve, reject) => {
    const secure = connect({
      ...TLS_OPTIONS,
      socket,
      pskCallback: () => ({ psk: keyFor(peerKey, preamble), identity: 'mainz' }),
      checkServerIdentity: () => undefined,
    });
    secure.on('error', reject).once('close', () => reject(new Error('the connection was closed')));
    secure.once('secureConnect', () => {
      // A listener that answers with a certificate has not shown that it knows the key.
      if (secure.getPeerX509Certificate() === undefined) resolve(closeOnError(secure));
      else secure.destroy(new Error('the peer offered a certificate in place of the secret'));
    });
  });
}

export function encryptAsListener(socket: Socket, peerKey: Uint8Array, preamble: Uint8Array): Promise<TLSSocket> {
  return new Promise((resolve, reject) => {
    const server = createServer({ ...TLS_OPTIONS, pskCallback: () => keyFor(peerKey, preamble) });
    server.once('secureConnection', (secure) => resolve(closeOnError(secure)));
    server.once('tlsClientError', (error, secure) => (secure.destroy(), reject(error)));
    socket.once('close', () => reject(new Error('the connection was closed')));
    server.emit('connection', socket);
  });
}
