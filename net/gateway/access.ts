import { createHash, timingSafeEqual } from 'node:crypto';
import { isIP } from 'node:net';
import { MainzError } from '../../api/errors.js';
import { errorReply } from './http-replies.js';
import { encodeSecret } from '../protocol/frames.js';
import type { HttpHead, HttpReply } from './transport.js';

export interface AccessOptions {
  secret?: string;
  previousSecret?: string;
  clientToken?: string;
  /** Further names that a gateway without a secret answers to. */
  allowedHosts?: readonly string[];
}

/** Everything; everything but commands; or the health checks alone. */
export type Role = 'administrator' | 'client' | 'probe';

export const NOT_AN_ADMINISTRATOR = new MainzError(
  'UNAUTHORIZED',
  "the client token cannot administer; that takes the cluster's secret",
);

function digest(text: string): Buffer {
  return createHash('sha256').update(text).digest();
}

/** Digests have one length, so a comparison does not even give away that of the secret. */
function digestsOf(secret: string | undefined): Buffer[] {
  return secret === undefined ? [] : [digest(secret), digest(encodeSecret(secret))];
}

function isAmong(offered: Buffer, known: Buffer[]): boolean {
  return known.map((each) => timingSafeEqual(each, offered)).includes(true);
}

function passwordOf(authorization: string): string | undefined {
  const [, scheme, credentials] = /^(bearer|basic) +(.*)$/is.exec(authorization) ?? [];
  if (scheme?.toLowerCase() !== 'basic') return credentials;
  const pair = Buffer.from(credentials, 'base64').toString();
  return pair.slice(pair.indexOf(':') + 1);
}

/** Without port, brackets or final dot. */
function hostName(host: string): string {
  const name = /^\[(.*)\](?::\d*)?$/.exec(host)?.[1] ?? host.replace(/\.?(?::\d*)?$/, '');
  return name.toLowerCase();
}

function isDashboard(path: string): boolean {
  return path === '/dashboard' || path.startsWith('/dashboard/');
}

/** A browser names the origin on every WebSocket and form post. An image or a script shows only by its fetch metadata. */
function isFromForeignPage({ method, path, headers }: HttpHead): boolean {
  const { origin, host = '', 'sec-fetch-site': site = 'none' } = headers;
  if (origin !== undefined) return /^https?:\/\/(.+)$/i.exec(origin)?.[1].toLowerCase() !== host.toLowerCase();
  const followsLink = method === 'GET' && headers['sec-fetch-dest'] === 'document' && isDashboard(path);
  return site !== 'none' && site !== 'same-origin' && !followsLink;
}

function refusal(message: string): HttpReply {
  return errorReply(new MainzError('UNAUTHORIZED', message));
}

/** Who may use the gateway. No refusal repeats anything of the request. */
export class Access {
  private readonly secrets: Buffer[];
  private readonly clientTokens: Buffer[];
  private readonly hosts: Set<string>;

  constructor({ secret, previousSecret, clientToken, allowedHosts = [] }: AccessOptions) {
    this.secrets = [...digestsOf(secret), ...digestsOf(previousSecret)];
    this.clientTokens = digestsOf(clientToken);
    this.hosts = new Set(['localhost', ...allowedHosts.map((host) => hostName(host.trim()))]);
  }

  /** Returns the caller's role, or the refusal. */
  check(head: HttpHead): Role | HttpReply {
    const { path, headers } = head;
    if (isFromForeignPage(head)) return refusal('a web page of another origin may not use the gateway');
    if (path === '/healthz' || path === '/readyz') return 'probe';
    if (this.secrets.length === 0) {
      if (this.answersTo(headers.host)) return 'administrator';
      return refusal('a gateway without a secret answers only to IP addresses, localhost and its allowedHosts');
    }
    const password = passwordOf(headers.authorization ?? '');
    const offered = digest(password ?? '');
    const [isSecret, isClientToken] = [isAmong(offered, this.secrets), isAmong(offered, this.clientTokens)];
    if (isSecret) return 'administrator';
    if (isClientToken) return path === '/v1/admin' ? { ...errorReply(NOT_AN_ADMINISTRATOR), status: 403 } : 'client';
    const reply = refusal(
      password === undefined
        ? 'the gateway needs its secret; over HTTP, as "Authorization: Bearer SECRET"'
        : 'the secret is wrong',
    );
    if (isDashboard(path)) reply.headers['www-authenticate'] = 'Basic realm="mainz", charset="UTF-8"';
    return reply;
  }

  /** A page can make its own name lead here (DNS rebinding), and is then of the same origin. It cannot change the name. */
  private answersTo(host: string | undefined): boolean {
    if (host === undefined) return true;
    const name = hostName(host);
    return isIP(name) !== 0 || this.hosts.has(name);
  }
}
