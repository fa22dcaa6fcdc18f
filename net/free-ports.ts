import { randomInt } from 'node:crypto';
import { createServer } from 'node:net';

// Below Linux's ephemeral range, so that no outgoing connection takes a port between the probe and its use.
const FIRST_PORT = 10_000;
const LAST_PORT = 32_000;
const ATTEMPTS_MAX = 1000;

const handedOut = new Set<number>();

/** Ports for a local cluster, whose nodes must know each other's addresses before any of them listens. */
export async function freePorts(count: number, host = '127.0.0.1'): Promise<number[]> {
  const ports: number[] = [];
  for (let attempt = 0; ports.length < count; attempt++) {
    if (attempt === ATTEMPTS_MAX) throw new Error(`found no free port on ${host}`);
    const port = randomInt(FIRST_PORT, LAST_PORT);
    if (handedOut.has(port) || !(await isFree(host, port))) continue;
    handedOut.add(port);
    ports.push(port);
  }
  return ports;
}

function isFree(host: string, port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer();
    server.once('error', () => resolve(false));
    server.listen({ host, port }, () => server.close(() => resolve(true)));
  });
}
