import { startNode } from '../../dist/index.js';
import { freePorts } from '../../dist/net/free-ports.js';
import { waitFor } from './wait.js';

export const text = (bytes) => (bytes === undefined ? undefined : Buffer.from(bytes).toString());
export const code = (expected) => ({ name: 'MainzError', code: expected });

export async function freeAddresses(count, host = '127.0.0.1') {
  return (await freePorts(count)).map((port) => `${host}:${port}`);
}

/** A node in this process that is closed when the test ends. */
export async function node(t, options = {}) {
  const started = await startNode({
    memoryLimitBytes: 128 << 20,
    logLevel: process.env.LOG ?? 'silent',
    drainMs: 0,
    ...options,
  });
  t.after(() => started.close());
  return started;
}

/** Waits until these nodes agree that exactly `activeCount` nodes are in a recovered generation. */
export function settled(nodes, activeCount = nodes.length) {
  return waitFor(`${activeCount} active nodes`, async () => {
    const statuses = await Promise.all(nodes.map((each) => each.status()));
    const isSettled = (status) =>
      status.serving &&
      !status.recovering &&
      status.generation === statuses[0].generation &&
      status.nodes.filter(({ active }) => active).length === activeCount;
    return statuses.every(isSettled) && statuses[0];
  });
}

/** One node in this process for each entry of `optionsOfEach`, all founders of one cluster, in the order of their ids. */
export async function cluster(t, optionsOfEach = [{}, {}, {}], host = '127.0.0.1') {
  const ports = (await freePorts(optionsOfEach.length)).sort((a, b) => a - b);
  const peers = ports.map((port) => `${host}:${port}`);
  const starting = optionsOfEach.map((options, i) =>
    startNode({
      listen: peers[i],
      peers,
      memoryLimitBytes: 128 << 20,
      logLevel: process.env.LOG ?? 'silent',
      drainMs: 0,
      ...options,
    }),
  );
  const nodes = await Promise.all(starting);
  t.after(() => Promise.all(nodes.map((each) => each.close())));
  await settled(nodes);
  return { nodes, peers, dbs: await Promise.all(nodes.map((each) => each.attach('test'))) };
}
