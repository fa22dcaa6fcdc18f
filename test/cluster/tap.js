import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { freeAddresses, node, settled } from '../support/cluster.js';

/** A connection that collects what it gets in `received`. */
export function dial(address, localAddress) {
  const [host, port] = address.split(':');
  const socket = connect({ host, port, localAddress, noDelay: true }).on('error', () => {});
  socket.received = [];
  socket.on('data', (chunk) => socket.received.push(chunk));
  socket.ended = new Promise((resolve) => socket.once('close', resolve));
  return socket;
}

/** A TCP relay that keeps each connection's chunks. `intercept(link, chunk)` may change, or delay, what a dialler sends. */
export async function tap(target) {
  const relay = { links: [], intercept: undefined };
  const server = createServer({ noDelay: true }, (near) => {
    const far = dial(target);
    const link = { sent: [], answered: far.received, near, far };
    relay.links.push(link);
    let forwarded = Promise.resolve();
    near.on('error', () => {});
    near.on('data', (chunk) => {
      link.sent.push(chunk);
      forwarded = forwarded.then(async () => far.write((await relay.intercept?.(link, chunk)) ?? chunk));
    });
    far.on('data', (chunk) => near.write(chunk));
    near.on('close', () => forwarded.then(() => far.end()));
    far.on('close', () => near.end());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  relay.address = `127.0.0.1:${server.address().port}`;
  relay.close = () => {
    server.close();
    relay.links.forEach(({ near, far }) => {
      near.destroy();
      far.destroy();
    });
  };
  return relay;
}

/** Two nodes, in the order of their ids, that reach each other only through taps. */
export async function tappedPair(t, options) {
  const sides = await Promise.all(
    (await freeAddresses(2)).map(async (listen) => ({ listen, relay: await tap(listen) })),
  );
  sides.sort((a, b) => a.relay.address.localeCompare(b.relay.address));
  const peers = sides.map(({ relay }) => relay.address);
  await Promise.all(
    sides.map(async (side) => {
      side.node = await node(t, { listen: side.listen, advertise: side.relay.address, peers, shards: 1, ...options });
    }),
  );
  t.after(() => sides.forEach(({ relay }) => relay.close()));
  await settled(sides.map((side) => side.node));
  return sides;
}
