import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadUws } from '../../dist/net/gateway/uws-transport.js';
import { temporaryDirectory } from '../support/environment.js';

const WITHOUT_UWS = new URL('without-uws.js', import.meta.url);

/** The environment of a daemon for each transport that this Node.js has. */
export const TRANSPORTS = {
  'the built-in transport': { NODE_OPTIONS: `--import=${WITHOUT_UWS}` },
  ...(loadUws() && { 'uWebSockets.js': {} }),
};

/** Writes a new key and a certificate for 127.0.0.1, signed by itself, that ends so many days from now. */
export function writeCertificate(certPath, keyPath, days) {
  const folder = temporaryDirectory();
  const openssl = (words) => execFileSync('openssl', words.split(' '), { cwd: folder, stdio: 'pipe' });
  const dateOf = (day) => new Date(Date.now() + day * 86_400_000).toISOString().replace(/[-:T]|\.\d+/g, '');
  const authority =
    'database=index\nrand_serial=yes\nnew_certs_dir=.\ndefault_md=sha256\npolicy=p\ncopy_extensions=copy';
  writeFileSync(join(folder, 'conf'), `[ca]\ndefault_ca=c\n[c]\n${authority}\n[p]\ncommonName=supplied\n`);
  writeFileSync(join(folder, 'index'), '');
  const subject = '-subj /CN=db -addext subjectAltName=IP:127.0.0.1';
  openssl(`req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ${keyPath} -out request ${subject}`);
  const life = `-startdate ${dateOf(-30)} -enddate ${dateOf(days)}`;
  openssl(`ca -batch -notext -config conf -selfsign -keyfile ${keyPath} -in request -out ${certPath} ${life}`);
}
