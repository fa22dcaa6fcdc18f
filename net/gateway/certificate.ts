import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createSecureContext } from 'node:tls';
import { MainzError, messageOf } from '../../api/errors.js';
import { decodeText } from '../user-files/text-file.js';

const NOTICE_MS = 14 * 24 * 3600 * 1000;

export interface Certificate {
  certPath: string;
  keyPath: string;
  cert: string;
  key: string;
  /** Whether a library can read the files as they are: they have no byte order mark, and are not UTF-16. */
  isPlain: boolean;
  /** When the first certificate in the file is valid. */
  validFromMs: number;
  expiresAtMs: number;
}

function attempt<T>(problem: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    throw new MainzError('INVALID', `${problem} (${(error as NodeJS.ErrnoException).code ?? messageOf(error)})`);
  }
}

/** Reads and checks the gateway's certificate chain and key. uWebSockets.js would not say what is wrong with them. */
export function readCertificate(certPath: string, keyPath: string): Certificate {
  if (/-----BEGIN/.test(certPath + keyPath)) {
    throw new MainzError('INVALID', 'tlsCert and tlsKey are the paths of files, not their contents');
  }
  const certBytes = attempt(`tlsCert: cannot read ${certPath}`, () => readFileSync(certPath));
  const keyBytes = attempt(`tlsKey: cannot read ${keyPath}`, () => readFileSync(keyPath));
  const [cert, key] = [decodeText(certBytes), decodeText(keyBytes)];
  const leaf = attempt(`tlsCert: ${certPath} is not a certificate in PEM`, () => new X509Certificate(cert));
  const privateKey = attempt(`tlsKey: ${keyPath} is not a private key in PEM without a passphrase`, () =>
    createPrivateKey({ key, passphrase: '' }),
  );
  if (!leaf.checkPrivateKey(privateKey)) {
    throw new MainzError('INVALID', `tlsKey: ${keyPath} is not the key of the first certificate in ${certPath}`);
  }
  attempt(`tlsCert: ${certPath} cannot be used`, () => createSecureContext({ cert, key }));
  const isPlain = certBytes.equals(Buffer.from(cert)) && keyBytes.equals(Buffer.from(key));
  const [validFromMs, expiresAtMs] = [Date.parse(leaf.validFrom), Date.parse(leaf.validTo)];
  return { certPath, keyPath, cert, key, isPlain, validFromMs, expiresAtMs };
}

/** The text stays the same from call to call, so that it is logged once. */
export function certificateWarning(
  { certPath, validFromMs, expiresAtMs }: Certificate,
  nowMs: number,
): string | undefined {
  const at = (timeMs: number): string => new Date(timeMs).toISOString().replace('.000', '');
  if (nowMs < validFromMs) return `the certificate ${certPath} is not valid before ${at(validFromMs)}; check the clock`;
  if (!(expiresAtMs - nowMs < NOTICE_MS)) return undefined;
  const verb = nowMs > expiresAtMs ? 'expired' : 'expires';
  return `the certificate ${certPath} ${verb} at ${at(expiresAtMs)}; renew it, and send SIGHUP or restart the node`;
}
