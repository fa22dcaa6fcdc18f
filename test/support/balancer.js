import { once } from 'node:events';
import { createConnection, createServer } from 'node:net';

/** A TCP balancer on loopback. `choose` gives the address for each new connection. */
export async function balancer(t, choose) {
  const sockets = new Set();
  const control = { acceptedCount: 0 };
  const server = createServer({ noDelay: true, pauseOnConnect: true }, async (near) => {
    control.acceptedCount++;
    sockets.add(near);
    near.on('error', () => near.destroy());
    const address = await choose();
    // Without an address the connection is left to hang, as behind a firewall.
    if (address === undefined) return;
    const [host, port] = address.split(':');
    const far = createConnection({ host, port, noDelay: true });
    sockets.add(far);
    far.on('error', () => near.destroy());
    near.on('close', () => far.destroy());
    near.pipe(far).pipe(near);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return Object.assign(control, { address: `127.0.0.1:${server.address().port}` });
}
