import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { driveService } from '../generator-pool.js';
import { outputOf, requirePrograms } from '../peers/programs.js';
import type { Scope } from '../scope.js';
import { LOOPBACK, type Service } from '../systems.js';
import { startDaemons } from './daemons.js';

const CLIENT_GENERATOR = new URL('./client-generator.js', import.meta.url);

interface ServiceOptions {
  /** Each has a client that is given its gateway alone. */
  nodes?: number;
  route?: boolean;
  replicated?: boolean;
  /** Of `mainz serve`. */
  flags?: readonly string[];
  ca?: string;
}

export async function startMainzService(scope: Scope, options: ServiceOptions = {}): Promise<Service> {
  const { nodes = 1, route, replicated, flags, ca } = options;
  const { daemons, urls } = await startDaemons(scope, nodes, flags, ca);
  return driveService(scope, CLIENT_GENERATOR, { urls, route, replicated, ca }, daemons);
}

export async function startMainzServiceWithTls(scope: Scope): Promise<Service> {
  requirePrograms('openssl');
  const folder = scope.temporaryFolder();
  const [cert, key] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
  const request = `req -x509 -nodes -newkey rsa:2048 -subj /CN=bench -addext subjectAltName=IP:${LOOPBACK}`.split(' ');
  await outputOf('openssl', [...request, '-out', cert, '-keyout', key]);
  return startMainzService(scope, { flags: ['--tls-cert', cert, '--tls-key', key], ca: await readFile(cert, 'utf8') });
}
