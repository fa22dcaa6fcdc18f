import { type Certificate, readCertificate } from '../../net/gateway/certificate.js';
import { derivePeerKey } from '../../net/peers/encryption.js';
import type { NodeSettings } from './node-options.js';

/** What a node can be given anew while it runs. It can be sent to a thread. */
export interface Credentials extends Pick<NodeSettings, 'secret' | 'previousSecret' | 'clientToken'> {
  certificate: Certificate | undefined;
  peerKeys: Uint8Array[];
}

/** Reads files and derives keys, which is too slow for a thread that sends heartbeats. */
export function readCredentials(settings: NodeSettings): Credentials {
  const { secret, previousSecret, clientToken, tlsCert, tlsKey, listen, serve } = settings;
  const usesTls = serve !== undefined && tlsCert !== undefined && tlsKey !== undefined;
  const peerSecrets = listen === undefined ? [] : [...new Set([secret, previousSecret])];
  return {
    ...{ secret, previousSecret, clientToken },
    certificate: usesTls ? readCertificate(tlsCert, tlsKey) : undefined,
    peerKeys: peerSecrets.filter((each) => each !== undefined).map(derivePeerKey),
  };
}
