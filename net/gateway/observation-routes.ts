import type { NodeBackend } from '../../api/backend.js';
import { dashboardReply } from './dashboard.js';
import { contentReply, jsonReply } from './http-replies.js';
import type { HttpReply } from './transport.js';

const TEXT = 'text/plain; charset=utf-8';

/** The health checks need no secret, so they give nothing away and cost the coordinator nothing. */
const ROUTES: Record<string, (node: NodeBackend, isReady: () => boolean) => Promise<HttpReply>> = {
  '/healthz': async () => contentReply(200, TEXT, 'alive\n'),
  '/readyz': async (_, isReady) =>
    isReady() ? contentReply(200, TEXT, 'ready\n') : contentReply(503, TEXT, 'not ready\n'),
  '/v1/status': async (node) => jsonReply(200, await node.status()),
  '/v1/top': async (node) => jsonReply(200, await node.observe('hotKeys')),
  '/v1/locks': async (node) => jsonReply(200, await node.observe('locks')),
  '/v1/history': async (node) => jsonReply(200, await node.observe('history')),
  async '/metrics'(node) {
    const { formatMetrics } = await import('./metrics.js');
    const { type, text } = await formatMetrics(...(await Promise.all([node.status(), node.observe('totals')])));
    return contentReply(200, type, text);
  },
};

/** The handler of a GET of this path, if it is one that shows the node's state. */
export function observationRoute(
  node: NodeBackend,
  path: string,
  isReady: () => boolean,
): (() => Promise<HttpReply>) | undefined {
  if (Object.hasOwn(ROUTES, path)) return () => ROUTES[path](node, isReady);
  const page = dashboardReply(path);
  return page && (async () => page);
}
