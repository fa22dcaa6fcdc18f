import { fileURLToPath } from 'node:url';
import { connect } from '../../dist/index.js';
import { cluster } from './cluster.js';
import { temporaryDirectory } from './environment.js';

export const FUNCTIONS = fileURLToPath(new URL('../records/functions.js', import.meta.url));

/** Starts three nodes, and runs `tests` once on them and once on a client of each. */
export async function inBothWays(t, tests, extraOptions = [{}, {}, {}]) {
  const options = extraOptions.map((extra, i) => ({
    shards: 1 + (i % 2),
    serve: '127.0.0.1:0',
    functions: FUNCTIONS,
    dataDir: temporaryDirectory(),
    ...extra,
  }));
  const { nodes } = await cluster(t, options);
  const clients = await Promise.all(nodes.map((node) => connect(node.gatewayAddress)));
  await t.test('embedded', (inner) => tests(inner, { way: 'embedded', connections: nodes, nodes }));
  await t.test('through clients', (inner) => tests(inner, { way: 'client', connections: clients, nodes }));
  await Promise.all(clients.map((client) => client.close()));
}
