import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { createServer } from 'node:net';

// Below Linux's ephemeral range, so that no outgoing connection takes a port between the probe and its use.
const FIRST_PORT = 10_000;
const LAST_PORT = 32_000;
const ATTEMPTS_MAX = 1000;

/** Ports for a local cluster, whose nodes must know each other's addresses before any of them listens. */
export async function freePorts(count: number, host = '127.0.0.1'): Promise<number[]> {
  const ports: number[] = [];
  for (let attempt = 0; ports.length < count; attempt++) {
    if (attempt === ATTEMPTS_MAX) throw new Error(`found no free port on ${host}`);
    const port = randomInt(FIRST_PORT, LAST_PORT);
    if ((await isFree(host, port)) && (await reserve(port))) ports.push(port);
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

/** Holds the UDP port of that number for as long as the process runs, so that no other caller gets the same port. */
function reserve(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = createSocket('udp4').unref();
    socket.once('error', () => socket.close(() => resolve(false)));
    socket.bind({ address: '127.0.0.1', port, exclusive: true }, () => resolve(true));
  });
}
