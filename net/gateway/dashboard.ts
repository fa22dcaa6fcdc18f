import { readFileSync } from 'node:fs';
import { contentReply } from './http-replies.js';
import type { HttpReply } from './transport.js';

const DIRECTORY = new URL('../../../dashboard/', import.meta.url);
const SCRIPT = 'text/javascript; charset=utf-8';

/** No part of a request becomes a file name: only these are served. */
const FILES = new Map([
  ['/dashboard', { name: 'index.html', type: 'text/html; charset=utf-8' }],
  ['/dashboard/style.css', { name: 'style.css', type: 'text/css; charset=utf-8' }],
  ['/dashboard/icon.svg', { name: 'icon.svg', type: 'image/svg+xml' }],
  ...['main.js', 'source.js', 'views.js', 'chart.js', 'dom.js', 'format.js'].map(
    (name) => [`/dashboard/${name}`, { name, type: SCRIPT }] as const,
  ),
]);

/** Trusted Types without any policy make the browser refuse every way of turning a string into markup. */
const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join('; ');

const contents = new Map<string, Buffer>();

/** The dashboard's page or one of its files, if `path` names one. */
export function dashboardReply(path: string): HttpReply | undefined {
  // The page's links are relative, so that it works under a proxy's prefix too. A final slash would shift them.
  if (path === '/dashboard/') return { status: 308, headers: { location: '../dashboard' }, body: '' };
  const file = FILES.get(path);
  if (file === undefined) return undefined;
  const content = contents.get(file.name) ?? readFileSync(new URL(file.name, DIRECTORY));
  contents.set(file.name, content);
  const reply = contentReply(200, file.type, content);
  reply.headers['content-security-policy'] = CONTENT_SECURITY_POLICY;
  reply.headers['referrer-policy'] = 'no-referrer';
  return reply;
}
