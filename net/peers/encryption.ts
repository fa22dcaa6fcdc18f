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

/** Tells a listener with two keys which one the dialler has. It gives away no more than the handshake does. */
function identityOf(key: Uint8Array): string {
  return `mainz ${createHmac('sha256', key).update('identity').digest('hex').slice(0, 16)}`;
}

/** Whether `encryptAsDialler` failed because the listener does not have that key. */
export function isWrongKey({ code }: NodeJS.ErrnoException): boolean {
  return code?.startsWith('ERR_SSL') === true;
}

/** Node.js reports a record that was tampered with, but leaves the connection open. */
function closeOnError(secure: TLSSocket): TLSSocket {
  return secure.on('error', (error: Error) => secure.destroy(error));
}

export function encryptAsDialler(socket: Socket, peerKey: Uint8Array, preamble: Uint8Array): Promise<TLSSocket> {
  return new Promise((resolve, reject) => {
    const psk = keyFor(peerKey, preamble);
    const secure = connect({
      ...TLS_OPTIONS,
      socket,
      pskCallback: () => ({ psk, identity: identityOf(psk) }),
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

export function encryptAsListener(
  socket: Socket,
  peerKeys: readonly Uint8Array[],
  preamble: Uint8Array,
): Promise<TLSSocket> {
  return new Promise((resolve, reject) => {
    const keys = peerKeys.map((peerKey) => keyFor(peerKey, preamble));
    // A node of the first release does not say which key it has, and cannot have been given a new one.
    const pskCallback = (_: TLSSocket, identity: string): Buffer =>
      keys.find((key) => identityOf(key) === identity) ?? keys[keys.length - 1];
    const server = createServer({ ...TLS_OPTIONS, pskCallback });
    server.once('secureConnection', (secure) => resolve(closeOnError(secure)));
    server.once('tlsClientError', (error, secure) => {
      secure.destroy();
      reject(error);
    });
    socket.once('close', () => reject(new Error('the connection was closed')));
    server.emit('connection', socket);
  });
}
